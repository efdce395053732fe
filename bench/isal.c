// The peer for bench/codec.ts: ISA-L at its best. It works through a stripe in tiles that fit the
// cache, takes XOR sums with xor_gen, and checksums each 4 KiB of every block.
//
// Usage: isal avx2|best TILE_BYTES BLOCK_BYTES SECONDS [plain] < job
// With plain, it takes no checksums.
// A job is: n; the sources; the targets; a row of coefficients for each target; the count of XOR
// sums; and each one's sources followed by its target. Every list starts with its length.
// Prints stripes a second, and the sum of all checksums.
#include <isa-l.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { MAX = 256, PAGE = 4096 };
struct list {
  int count, items[MAX];
};

static int number(void) {
  int value;
  if (scanf("%d", &value) != 1) abort();
  return value;
}

static struct list list(void) {
  struct list read = {number(), {0}};
  for (int i = 0; i < read.count; i++) read.items[i] = number();
  return read;
}

static double now(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec + time.tv_nsec / 1e9;
}

static unsigned char *blocks[MAX], matrix[MAX * MAX], tables[32 * MAX * MAX];

static unsigned char **locate(const struct list *slots, size_t offset, unsigned char **out) {
  for (int i = 0; i < slots->count; i++) out[i] = blocks[slots->items[i]] + offset;
  return out;
}

int main(int argc, char **argv) {
  if (argc < 5) return 2;
  void (*encode)(int, int, int, unsigned char *, unsigned char **, unsigned char **) = ec_encode_data;
  int (*sum)(int, int, void **) = xor_gen;
#ifdef __x86_64__
  if (strcmp(argv[1], "avx2") == 0) encode = ec_encode_data_avx2, sum = xor_gen_avx;
#endif
  const size_t tile = atol(argv[2]), length = atol(argv[3]), pages = length / PAGE;
  const int n = number();
  const struct list sources = list(), targets = list();
  for (int i = 0; i < sources.count * targets.count; i++) matrix[i] = number();
  static struct list sums[MAX];
  const int sum_count = number();
  for (int i = 0; i < sum_count; i++) sums[i] = list();
  if (targets.count > 0) ec_init_tables(sources.count, targets.count, matrix, tables);

  // As in bench/codec.ts: the same bytes, and blocks one cache line out of step.
  unsigned char *memory = aligned_alloc(PAGE, (n + 1) * length);
  for (int slot = 0; slot < n; slot++) {
    blocks[slot] = memory + slot * (length + 64);
    for (size_t i = 0; i < length; i++) blocks[slot][i] = (i * 7 + slot * 31) % 251;
  }
  uint32_t *checksums = calloc(n * pages, 4);

  int rounds = 0;
  const double start = now();
  do {
    for (size_t offset = 0; offset < length; offset += tile) {
      unsigned char *in[MAX], *out[MAX];
      if (targets.count > 0) {
        encode(tile, sources.count, targets.count, tables, locate(&sources, offset, in), locate(&targets, offset, out));
      }
      for (int i = 0; i < sum_count; i++) sum(sums[i].count, tile, (void **)locate(&sums[i], offset, in));
      for (int slot = 0; argc == 5 && slot < n; slot++) {
        for (size_t at = offset; at < offset + tile; at += PAGE) {
          checksums[slot * pages + at / PAGE] = ~crc32_iscsi(blocks[slot] + at, PAGE, ~0u);
        }
      }
    }
    rounds++;
  } while (now() - start < atof(argv[4]));
  const double seconds = now() - start;

  uint32_t total = 0;
  for (size_t i = 0; i < n * pages; i++) total += checksums[i];
  printf("%f %u\n", rounds / seconds, total);
}
