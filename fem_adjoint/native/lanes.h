/* The processor's vector of doubles, as GCC and Clang spell it, and how many of them a row of a tile keeps in
   registers. */

#if defined(__AVX512F__)
enum { LANES = 8, REGISTERS = 4 };
#elif defined(__AVX__)
enum { LANES = 4, REGISTERS = 2 };
#else
enum { LANES = 2, REGISTERS = 2 };
#endif

typedef double Lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

/* A row of a strip has `span` Lanes. Where that is a constant, the compiler unrolls the loops over it. */
#define INLINED static inline __attribute__((always_inline))

INLINED int least(int a, int b) { return a < b ? a : b; }
