/* The simulator's baseline: plain C written for examples/cheung.rel alone.
   Usage: cheung RUNS. Prints the reliability and the mean time. */

#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

static uint64_t counter = 1;

static inline double uniform(void) { /* SplitMix64, as in relc */
    uint64_t bits = counter += 0x9E3779B97F4A7C15u;
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9u;
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBu;
    return (int64_t)((bits ^ (bits >> 31)) >> 11) * 0x1p-53;
}

#define MODULE(works) seconds++; if (uniform() >= (works)) continue

int main(int count, char **arguments) {
    if (count != 2) return 2;
    long long runs = atoll(arguments[1]), succeeded = 0, seconds = 0;
    for (long long run = 0; run < runs; run++) {
        double u;
        MODULE(0.999); u = uniform(); if (u < 0.6) goto n2; if (u < 0.8) goto n3; goto n4;
    n2: MODULE(0.980); if (uniform() < 0.7) goto n3; goto n5;
    n3: MODULE(0.990); goto n5;
    n4: MODULE(0.970); if (uniform() < 0.4) goto n5; goto n6;
    n5: MODULE(0.950); if (uniform() < 0.4) goto n7; goto n8;
    n6: MODULE(0.995); u = uniform(); if (u < 0.3) goto n3; if (u < 0.6) goto n7; if (u < 0.7) goto n8; goto n9;
    n7: MODULE(0.985); if (uniform() < 0.5) goto n2; goto n9;
    n8: MODULE(0.950); if (uniform() < 0.25) goto n4; goto n10;
    n9: MODULE(0.975); if (uniform() < 0.1) goto n8;
    n10: MODULE(0.985); succeeded++;
    }
    printf("%.9f %.9f\n", (double)succeeded / runs, (double)seconds / runs);
    return 0;
}
