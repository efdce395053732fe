// Puts SIMDe's software versions in place of the instructions that only some CPUs have.
#include <immintrin.h>
#include <simde/x86/avx512.h>
#include <simde/x86/gfni.h>

#undef _mm256_gf2p8affine_epi64_epi8
#undef _mm512_gf2p8affine_epi64_epi8
#define _mm256_gf2p8affine_epi64_epi8 simde_mm256_gf2p8affine_epi64_epi8
#define _mm512_gf2p8affine_epi64_epi8 simde_mm512_gf2p8affine_epi64_epi8
#define __m512i simde__m512i
#define _mm512_setzero_si512 simde_mm512_setzero_si512
#define _mm512_loadu_si512 simde_mm512_loadu_si512
#define _mm512_storeu_si512 simde_mm512_storeu_si512
#define _mm512_xor_si512 simde_mm512_xor_si512
#define _mm512_set1_epi64 simde_mm512_set1_epi64
// The real instruction faults on an address that is not aligned.
#define _mm512_stream_si512(p, v) \
  (reinterpret_cast<uintptr_t>(p) % 64 ? __builtin_trap() : simde_mm512_storeu_si512(p, v))
