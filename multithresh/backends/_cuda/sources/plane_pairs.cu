// Kohler's pairs in the common case, with no pass before: planes of 8- or 16-bit integers on exact
// levels, with four neighbours and no mask. Those of 8 bits have a level for every value.
//
// A thread takes 16 bytes of a row, and the same of the rows above and below, so that all
// neighbours but two are in its registers. Past the border a pixel is its own neighbour, which
// adds nothing, and so no lane is a special case.
#include "pairs.cuh"

// Blocks that share a multiprocessor: four leave 64 registers a thread, which later devices outgrow.
#if __CUDA_ARCH__ >= 900
constexpr int RESIDENT = 3;
#else
constexpr int RESIDENT = 4;
#endif

constexpr int OFFSETS = 2, BYTE_LEVELS = 256;

// 16 bytes of a row, which are worked on a word at a time.
template <typename T>
struct Lanes {
    static constexpr int BITS = 8 * sizeof(T), EACH = 4 / sizeof(T);
    static constexpr unsigned FULL = (1u << BITS) - 1, ONES = ~0u / FULL, TOPS = ONES << (BITS - 1);
    Pack<unsigned, 4> words;

    __device__ explicit Lanes(Pack<T, LANES<T>> pack) { memcpy(&words, &pack, sizeof words); }

    // Is 0 only if every lane has this value.
    __device__ unsigned unlike(T value) const {
        unsigned bits = 0;
        for (const unsigned word : words.at) bits |= word ^ (value & FULL) * ONES;
        return bits;
    }

    // Makes the lanes distances from the window's lowest value. A lane borrows from the next only
    // if it lies below the window, and then none is used.
    __device__ void count_from(int lowest) {
        constexpr unsigned FLIP = T(-1) < T(1) ? TOPS : 0;
        for (unsigned& word : words.at)
            word = (word ^ FLIP) - (sizeof(T) == 1 ? 0 : (lowest & FULL) * ONES ^ FLIP);
    }

    __device__ int operator[](int lane) const { return words.at[lane / EACH] >> lane % EACH * BITS & FULL; }

    __device__ bool all_below(unsigned limit) const {
        unsigned tops = 0;
        for (const unsigned word : words.at) tops |= word | (word + TOPS - limit * ONES);
        return !(tops & TOPS);
    }
};

template <typename T, bool ALIGNED>
__device__ inline Lanes<T> row_part(const T* row, unsigned x, unsigned columns) {
    if constexpr (ALIGNED) {
        return Lanes<T>(*reinterpret_cast<const Pack<T, LANES<T>>*>(row + x));
    } else {
        Pack<T, LANES<T>> pack;
#pragma unroll
        for (int lane = 0; lane < LANES<T>; ++lane) pack.at[lane] = row[clamp(x + lane, 0u, columns - 1)];
        return Lanes<T>(pack);
    }
}

__device__ inline int signs_around(int own, int left, int right, int up, int down) {
    return sign(right - own) - sign(own - left) + sign(down - own) + sign(up - own);
}

// Only the rows from `top` up to `stop` are counted. ALIGNED says that each starts at 16 bytes.
template <typename T, bool ALIGNED>
__global__ void __launch_bounds__(256, !ALIGNED ? 1 : sizeof(T) == 1 ? RESIDENT : DEEP_RESIDENT)
plane_pairs(const T* image, Index frames, Index rows, unsigned columns, Index top, Index stop,
            Index parts, SCALE_PARAMETERS, int size, int width, Count* plain) {
    constexpr bool IS_DEEP = sizeof(T) > 1;
    using Counts = typename CountsOf<IS_DEEP>::Type;
    constexpr int N = LANES<T>;
    constexpr unsigned ROUND = Counts::ROUND_PAIRS / (OFFSETS * N);  // stretches between carries
    const unsigned per_row = (columns + N - 1) / N;
    const Index total = (stop - top) * per_row, share = (total + parts - 1) / parts;
    for (Index item = blockIdx.x; item < frames * parts; item += gridDim.x) {
        const Index frame = item / parts, first = (item - frame * parts) * share;
        const T* plane = image + frame * rows * columns;
        const Bins<T> bins(SCALE_OF(frame), size);
        auto level_at = [&](Index n) { return bins.level(plane[n]); };
        const int start = IS_DEEP ? window_start(level_at, rows * columns, size, width) : 0;
        const int lowest = bins.bottom + start;
        const unsigned limit = clamp(bins.top - lowest + 1, 0, width);
        const Rows table(plain, frame, size);
        Counts counts(table, OFFSETS, start, IS_DEEP ? width : BYTE_LEVELS);
        __syncthreads();  // the counts are clear

        const Index first_row = top + first / per_row;
        const unsigned skipped = unsigned(first - (first_row - top) * per_row);
        const unsigned end = skipped + unsigned(clamp<Index>(total - first, 0, share));
        for (unsigned round = skipped; round < end; round += ROUND) {
            if (round > skipped) counts.carry();
            const unsigned round_end = clamp(round + ROUND, 0u, end);
            for (unsigned n = round + threadIdx.x; n < round_end; n += blockDim.x) {
                const Index y = first_row + n / per_row;
                const unsigned x = n % per_row * N;
                const T* row = plane + y * columns;
                const bool has_above = y > top, has_below = y + 1 < rows;
                const T *upper = has_above ? row - columns : row, *lower = has_below ? row + columns : row;
                const int lanes = ALIGNED ? N : clamp<unsigned>(columns - x, 0, N);

                // A pixel is an end of four pairs, less those that are missing before it. A pair
                // with itself, past the far border, has both its ends there.
                if (x == 0) table.add(Rows::ENDS, bins.level(row[0]), -1);
                if (x + lanes == columns) table.add(Rows::ENDS, bins.level(row[columns - 1]), 1);
                if (has_above != has_below) {
#pragma unroll 1
                    for (unsigned at = x; at < x + lanes; ++at)
                        table.add(Rows::ENDS, bins.level(row[at]), has_above - has_below);
                }

                Lanes<T> own = row_part<T, ALIGNED>(row, x, columns);
                Lanes<T> above = row_part<T, ALIGNED>(upper, x, columns);
                Lanes<T> below = row_part<T, ALIGNED>(lower, x, columns);
                const T before = row[x - (x > 0)], after = row[clamp(x + N, 0u, columns - 1)];
                if (after == before && !(own.unlike(before) | above.unlike(before) | below.unlike(before))) {
                    counts.add_flat(bins.level(before), lanes);
                    continue;
                }

                own.count_from(lowest), above.count_from(lowest), below.count_from(lowest);
                const int left = before - lowest, right = after - lowest;
                if constexpr (IS_DEEP) {
                    const bool is_inside = unsigned(left) < limit && unsigned(right) < limit &&
                                           own.all_below(limit) && above.all_below(limit) && below.all_below(limit);
                    if (!is_inside) {
#pragma unroll 1
                        for (unsigned at = x; at < x + lanes; ++at) {
                            const int level = bins.level(row[at]), behind = bins.level(row[at - (at > 0)]);
                            const int next = bins.level(row[at + (at + 1 < columns)]), down = bins.level(lower[at]);
                            counts.add_pixel(level, signs_around(level, behind, next, bins.level(upper[at]), down), true);
                            counts.add_pair(level + next);
                            counts.add_pair(level + down);
                        }
                        continue;
                    }
                }
#pragma unroll
                for (int lane = 0; lane < N && lane < lanes; ++lane) {
                    const int level = own[lane], behind = lane ? own[(lane + N - 1) % N] : left;
                    const int next = lane + 1 < N ? own[(lane + 1) % N] : right, down = below[lane];
                    counts.add_pixel_inside(level, signs_around(level, behind, next, above[lane], down));
                    counts.add_pair_inside(level + next);
                    counts.add_pair_inside(level + down);
                }
            }
        }
        // The row of a halo has only the ends of pairs.
        for (unsigned x = threadIdx.x; first == 0 && stop < rows && x < columns; x += blockDim.x) {
            const int level = bins.level(plane[stop * columns + x]);
            table.add(Rows::CHANGE, level, sign(bins.level(plane[(stop - 1) * columns + x]) - level));
            table.add(Rows::ENDS, level, 1);
        }
        counts.hand_in();
        __syncthreads();  // the counts have been read, before the next part clears them
    }
}
