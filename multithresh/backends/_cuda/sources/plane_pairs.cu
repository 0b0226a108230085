// The table of pair_counts for the common case: planes of 8- or 16-bit integers on exact levels,
// with four neighbours and no mask. Those of 8 bits have a level for every value.
//
// A thread takes 16 bytes of a row, and the same of the rows above and below, so that all
// neighbours but two are in its registers. Past the border a pixel is its own neighbour, which
// adds nothing, and so no lane is a special case.
//
// Let c be the sum of sign(neighbour - pixel) over a pixel's four neighbours. The change of the
// boundary at a level is the sum of c over its pixels. The bend of the contrast is 4 for each of
// those pixels, less 2 for each pair whose midpoint is the level and 1 for each pair whose midpoint
// is half a level away. So a pixel needs only its level and c counted, and the sums of its pairs to
// the right and below. A block folds those counts into the table once it is done.
#include "tables.cuh"

// Blocks that share a multiprocessor: four leave 64 registers a thread, which later ones outgrow.
#if __CUDA_ARCH__ >= 900
constexpr int RESIDENT = 3;
#else
constexpr int RESIDENT = 4;
#endif

__device__ inline int sign(int step) { return clamp(step, -1, 1); }

// 16 bytes of a row as distances from the window's lowest value, worked out a word at a time.
template <typename T>
struct Distances {
    static constexpr int BITS = 8 * sizeof(T), EACH = 4 / sizeof(T);
    static constexpr unsigned FULL = (1u << BITS) - 1, ONES = ~0u / FULL, TOPS = ONES << (BITS - 1);
    Pack<unsigned, 4> words;

    // A lane borrows from the next only if it lies below the window, and then none is used.
    __device__ Distances(Pack<T, LANES<T>> pack, int lowest) {
        constexpr unsigned FLIP = T(-1) < T(1) ? TOPS : 0;
        memcpy(&words, &pack, sizeof words);
        for (unsigned& word : words.at)
            word = (word ^ FLIP) - (sizeof(T) == 1 ? 0 : (lowest & FULL) * ONES ^ FLIP);
    }

    __device__ int operator[](int lane) const { return words.at[lane / EACH] >> lane % EACH * BITS & FULL; }

    // Is 0 only if every lane has this distance.
    __device__ unsigned unlike(unsigned distance) const {
        unsigned bits = 0;
        for (const unsigned word : words.at) bits |= word ^ distance * ONES;
        return bits;
    }

    __device__ bool all_below(unsigned limit) const {
        unsigned tops = 0;
        for (const unsigned word : words.at) tops |= word | (word + TOPS - limit * ONES);
        return !(tops & TOPS);
    }
};

template <typename T, bool ALIGNED>
__device__ inline Pack<T, LANES<T>> row_part(const T* row, unsigned x, unsigned columns) {
    if constexpr (ALIGNED) {
        return *reinterpret_cast<const Pack<T, LANES<T>>*>(row + x);
    } else {
        Pack<T, LANES<T>> pack;
#pragma unroll
        for (int lane = 0; lane < LANES<T>; ++lane) pack.at[lane] = row[clamp(x + lane, 0u, columns - 1)];
        return pack;
    }
}

// The three rows of one frame's table, in global memory.
struct Rows {
    enum Row { PIXELS, CHANGE, BEND };
    Count* table;
    int size;

    __device__ void add(Row row, int level, Index amount) const {
        if (amount != 0) atomicAdd(table + (row * size + level), Count(amount));
    }

    // `even` and `odd` are the pairs whose midpoint is the level or half above it, and `odd_below`
    // those whose midpoint is half below it.
    __device__ void add_level(int level, Index count, Index signs, Index even, Index odd, Index odd_below) const {
        add(PIXELS, level, count);
        add(CHANGE, level, signs);
        add(BEND, level, 4 * count - 2 * even - odd - odd_below);
    }

    __device__ void add_pairs(int level, Index even, Index odd) const {
        add(BEND, level, -2 * even - odd);
        add(BEND, level + 1, -odd);
    }
};

// A block's counts of 8-bit pixels: three plain increments a pixel, which the hardware can merge
// where the lanes of a warp meet at one address.
class ByteCounts {
    static constexpr int LEVELS = 256, SIGNS = 9;  // c lies between -4 and 4
    unsigned* const ranked = reinterpret_cast<unsigned*>(shared_memory);
    unsigned* const sums = ranked + SIGNS * LEVELS;
    Rows rows;

public:
    static constexpr unsigned ROUND = 1u << 30;  // more than any part, since nothing overflows

    __device__ ByteCounts(Rows rows, int, int) : rows(rows) {
        for (int i = threadIdx.x; i < (SIGNS + 2) * LEVELS; i += blockDim.x) ranked[i] = 0;
    }

    __device__ void add_pixels(int level, int signs, unsigned count) {
        atomicAdd(ranked + SIGNS * level + signs + SIGNS / 2, count);
    }

    __device__ void add_pairs(int sum, unsigned count) { atomicAdd(sums + sum, count); }

    __device__ void carry() {}

    __device__ void hand_in() const {
        for (int level = threadIdx.x; level < LEVELS; level += blockDim.x) {
            Index count = 0, signs = 0;
            for (int k = 0; k < SIGNS; ++k) {
                const Index own = ranked[SIGNS * level + k];
                count += own;
                signs += own * (k - SIGNS / 2);
            }
            const unsigned odd_below = level > 0 ? sums[2 * level - 1] : 0;
            rows.add_level(level, count, signs, sums[2 * level], sums[2 * level + 1], odd_below);
        }
    }
};

// A block's counts of deeper pixels, over a window of levels: four atomics a pixel. The even and the
// odd sums of a level share a word, so that 12 bits fit in shared memory.
class DeepCounts {
    static constexpr unsigned HALF = 16, LOW_HALF = 0xffff, TOP_BITS = 0x80008000;
    unsigned *pixels, *change, *sums;
    Rows rows;
    int start, width;

public:
    // So many stretches of 8 pixels add at most 2^15 pairs, for which each half then has room.
    static constexpr unsigned ROUND = 2048;

    __device__ DeepCounts(Rows rows, int start, int width)
        : pixels(reinterpret_cast<unsigned*>(shared_memory)), change(pixels + width), sums(change + width),
          rows(rows), start(start), width(width) {
        for (int i = threadIdx.x; i < 3 * width; i += blockDim.x) pixels[i] = 0;
    }

    // These two take levels that lie in the window, counted from its start.
    __device__ void add_pixels(int level, int signs, unsigned count) {
        atomicAdd(pixels + level, count);
        atomicAdd(change + level, unsigned(signs));
    }

    __device__ void add_pairs(int sum, unsigned count) { atomicAdd(sums + (sum >> 1), count << (sum & 1) * HALF); }

    // These two take any levels, and go to global memory for those outside the window.
    __device__ void add_pixel_anywhere(int level, int signs) {
        if (unsigned(level - start) < unsigned(width)) add_pixels(level - start, signs, 1);
        else rows.add_level(level, 1, signs, 0, 0, 0);
    }

    __device__ void add_pair_anywhere(int sum) {
        if (unsigned(sum - 2 * start) < unsigned(2 * width)) add_pairs(sum - 2 * start, 1);
        else rows.add_pairs(sum >> 1, 1 - (sum & 1), sum & 1);
    }

    // Hands in the top bit of each half. Few are set, unless a level is very common.
    __device__ void carry() {
        __syncthreads();  // the round is counted
        for (int i = threadIdx.x; i < width; i += blockDim.x) {
            const unsigned tops = sums[i] & TOP_BITS;
            if (tops == 0) continue;
            sums[i] ^= tops;
            rows.add_pairs(start + i, tops & LOW_HALF, tops >> HALF);
        }
        __syncthreads();  // and there is room for the next
    }

    __device__ void hand_in() const {
        for (int i = threadIdx.x; i < width; i += blockDim.x) {
            const unsigned odd_below = i > 0 ? sums[i - 1] >> HALF : 0;
            rows.add_level(start + i, pixels[i], int(change[i]), sums[i] & LOW_HALF, sums[i] >> HALF, odd_below);
        }
        if (threadIdx.x == 0) rows.add(Rows::BEND, start + width, -Index(sums[width - 1] >> HALF));
    }
};

template <int BYTES> struct CountsOf { using Type = DeepCounts; };
template <> struct CountsOf<1> { using Type = ByteCounts; };

__device__ inline int signs_around(int own, int left, int right, int up, int down) {
    return sign(right - own) - sign(own - left) + sign(down - own) + sign(up - own);
}

// Only the rows from `top` up to `stop` are counted. ALIGNED says that each starts at 16 bytes.
template <typename T, bool ALIGNED>
__global__ void __launch_bounds__(256, ALIGNED ? RESIDENT : 1)
plane_pairs(const T* image, Index frames, Index rows, unsigned columns, Index top, Index stop,
            Index parts, SCALE_PARAMETERS, int size, int width, Count* tables) {
    using Counts = typename CountsOf<sizeof(T)>::Type;
    constexpr int N = LANES<T>;
    const unsigned per_row = (columns + N - 1) / N;
    const Index total = (stop - top) * per_row, share = (total + parts - 1) / parts;
    for (Index item = blockIdx.x; item < frames * parts; item += gridDim.x) {
        const Index frame = item / parts, first = (item - frame * parts) * share;
        const T* plane = image + frame * rows * columns;
        const Bins<T> bins(SCALE_OF(frame), size);
        const int start = sizeof(T) == 1 ? 0 : window_start(plane, rows * columns, bins, width);
        const int lowest = bins.bottom + start;
        const unsigned limit = clamp(bins.top - lowest + 1, 0, width);
        const Rows table{tables + frame * 3 * size, size};
        Counts counts(table, start, width);
        __syncthreads();  // the counts are clear

        const Index first_row = top + first / per_row;
        const unsigned skipped = unsigned(first - (first_row - top) * per_row);
        const unsigned end = skipped + unsigned(clamp<Index>(total - first, 0, share));
        for (unsigned round = skipped; round < end; round += Counts::ROUND) {
            if (round > skipped) counts.carry();
            const unsigned round_end = clamp(round + Counts::ROUND, 0u, end);
            for (unsigned n = round + threadIdx.x; n < round_end; n += blockDim.x) {
                const Index y = first_row + n / per_row;
                const unsigned x = n % per_row * N;
                const T* row = plane + y * columns;
                const bool has_above = y > top, has_below = y + 1 < rows;
                const T *upper = has_above ? row - columns : row, *lower = has_below ? row + columns : row;
                const int lanes = ALIGNED ? N : clamp<unsigned>(columns - x, 0, N);

                // A pixel is an end of four pairs, less those that are missing before it. A pair
                // with itself, past the far border, has both its ends there.
                if (x == 0) table.add(Rows::BEND, bins.level(row[0]), -1);
                if (x + lanes == columns) table.add(Rows::BEND, bins.level(row[columns - 1]), 1);
                if (has_above != has_below) {
#pragma unroll 1
                    for (unsigned at = x; at < x + lanes; ++at)
                        table.add(Rows::BEND, bins.level(row[at]), has_above - has_below);
                }

                const Distances<T> own(row_part<T, ALIGNED>(row, x, columns), lowest);
                const Distances<T> above(row_part<T, ALIGNED>(upper, x, columns), lowest);
                const Distances<T> below(row_part<T, ALIGNED>(lower, x, columns), lowest);
                const int left = row[x - (x > 0)] - lowest, right = row[clamp(x + N, 0u, columns - 1)] - lowest;

                // Where all is flat, as on white paper, the lanes are counted together.
                const bool may_be_flat = right == left && unsigned(left) < limit;
                if (may_be_flat && !(own.unlike(left) | above.unlike(left) | below.unlike(left))) {
                    counts.add_pixels(left, 0, lanes);
                    counts.add_pairs(2 * left, 2 * lanes);
                    continue;
                }

                if constexpr (sizeof(T) > 1) {
                    const bool is_inside = unsigned(left) < limit && unsigned(right) < limit &&
                                           own.all_below(limit) && above.all_below(limit) && below.all_below(limit);
                    if (!is_inside) {
#pragma unroll 1
                        for (unsigned at = x; at < x + lanes; ++at) {
                            const int level = bins.level(row[at]), behind = bins.level(row[at - (at > 0)]);
                            const int next = bins.level(row[at + (at + 1 < columns)]), down = bins.level(lower[at]);
                            counts.add_pixel_anywhere(level, signs_around(level, behind, next, bins.level(upper[at]), down));
                            counts.add_pair_anywhere(level + next);
                            counts.add_pair_anywhere(level + down);
                        }
                        continue;
                    }
                }
#pragma unroll
                for (int lane = 0; lane < N && lane < lanes; ++lane) {
                    const int level = own[lane], behind = lane ? own[(lane + N - 1) % N] : left;
                    const int next = lane + 1 < N ? own[(lane + 1) % N] : right, down = below[lane];
                    counts.add_pixels(level, signs_around(level, behind, next, above[lane], down), 1);
                    counts.add_pairs(level + next, 1);
                    counts.add_pairs(level + down, 1);
                }
            }
        }
        // The row of a halo has only the ends of pairs.
        for (unsigned x = threadIdx.x; first == 0 && stop < rows && x < columns; x += blockDim.x) {
            const int level = bins.level(plane[stop * columns + x]);
            table.add(Rows::CHANGE, level, sign(bins.level(plane[(stop - 1) * columns + x]) - level));
            table.add(Rows::BEND, level, 1);
        }
        __syncthreads();  // the counts are complete
        counts.hand_in();
        __syncthreads();  // and have been read, before the next part clears them
    }
}
