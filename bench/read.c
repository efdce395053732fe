// The peer for XOR repair: a loop that only reads. It tries 1 to 8 blocks side by side, and prints the best bytes a second.
//
// Usage: read BLOCKS BLOCK_BYTES SECONDS
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

typedef uint64_t line __attribute__((vector_size(64)));

static double now(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec + time.tv_nsec / 1e9;
}

int main(int argc, char **argv) {
  if (argc != 4) return 2;
  const size_t blocks = atol(argv[1]), lines = atol(argv[2]) / sizeof(line);
  line *memory = aligned_alloc(4096, blocks * lines * sizeof(line)), total = {0};
  memset(memory, 1, blocks * lines * sizeof(line));
  double best = 0;
  for (size_t ways = 1; ways <= 8; ways *= 2) {
    size_t read = 0;
    const double start = now();
    do {
      for (size_t first = 0; first + ways <= blocks; first += ways, read += ways * lines * sizeof(line)) {
        for (size_t at = 0; at < lines; at++) {
          for (size_t way = 0; way < ways; way++) total ^= memory[(first + way) * lines + at];
        }
      }
    } while (now() - start < atof(argv[3]) / 4);
    const double speed = read / (now() - start);
    if (speed > best) best = speed;
  }
  // The sum is printed so that the compiler must compute it.
  uint64_t sum = 0;
  for (int i = 0; i < 8; i++) sum ^= total[i];
  printf("%f %lu\n", best, (unsigned long)sum);
}
