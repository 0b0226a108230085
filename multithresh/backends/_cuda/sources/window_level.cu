// The median or the best split of each window of a plane, for at most 256 levels.
//
// A thread walks down a stretch of one column, and slides a histogram of its own in shared memory.
#include "windows.cuh"

extern __shared__ double shared_memory[];

// The threads of a block that have room for a histogram, and the rows that each takes at a time.
constexpr int WALKERS = 64, STRETCH = 64;

// The histograms are interleaved, so that neighbouring threads meet different banks.
template <bool SPLITS>
__device__ inline int level_of(const unsigned short* counts, int total, int whole) {
    int best = 0, below = 0, mass = 0;
    double most = -1;
    for (int level = 0; below < total; ++level) {
        const int here = counts[level * WALKERS];
        below += here, mass += level * here;
        if (!SPLITS && 2 * below >= total) return level;
        if (!SPLITS || here == 0) continue;
        const double gap = double(Index(whole) * below - Index(mass) * total);
        const double score = below < total ? gap * gap / (double(below) * (total - below)) : 0;
        if (score > most) best = level, most = score;
    }
    return best;
}

// The core has `down` by `across` pixels, from the row `top` and the column `left`.
template <bool SPLITS>
__global__ void __launch_bounds__(256, 4)
window_level(const int* levels, Index frames, int count, int rows, int columns, int top, int left,
             int down, int across, int height, int width, int border, int* out) {
    if (threadIdx.x >= WALKERS) return;
    unsigned short* counts = reinterpret_cast<unsigned short*>(shared_memory) + threadIdx.x;
    const Index stretches = (down + STRETCH - 1) / STRETCH, step = Index(gridDim.x) * WALKERS;
    for (Index n = Index(blockIdx.x) * WALKERS + threadIdx.x; n < frames * stretches * across; n += step) {
        const Index band = n / across, frame = band / stretches;
        const int x = int(n - band * across), first = int(band - frame * stretches) * STRETCH;
        int total = 0, whole = 0;
        auto add_row = [&](int y, int change) {
            const int* row = levels + (frame * rows + source(top + y - height / 2, rows, border)) * columns;
#pragma unroll 1
            for (int j = 0; j < width; ++j) {
                const int level = row[source(left + x - width / 2 + j, columns, border)];
                if (level < count) counts[level * WALKERS] += change, total += change, whole += change * level;
            }
        };
        for (int level = 0; level < count; ++level) counts[level * WALKERS] = 0;
        for (int y = first; y < first + height - 1; ++y) add_row(y, 1);
        for (int y = first; y < first + STRETCH && y < down; ++y) {
            add_row(y + height - 1, 1);
            out[(frame * down + y) * across + x] = total ? level_of<SPLITS>(counts, total, whole) : count;
            add_row(y, -1);
        }
    }
}
