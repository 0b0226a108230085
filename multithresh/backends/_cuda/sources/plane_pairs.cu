// The table of pair_counts for the common case: planes of 8- or 16-bit integers on exact levels,
// with four neighbours and no mask. Those of 8 bits have a level for every value.
//
// A thread takes 16 bytes of a row, and the same of the rows above and below, so that all
// neighbours but two are in its registers. Past the border a pixel is its own neighbour, which
// adds nothing, and so no lane is a special case.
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

// Only the rows from `top` up to `stop` are counted. ALIGNED says that each starts at 16 bytes.
template <typename T, bool ALIGNED>
__global__ void __launch_bounds__(256, ALIGNED ? RESIDENT : 1)
plane_pairs(const T* image, Index frames, Index rows, unsigned columns, Index top, Index stop,
            Index parts, SCALE_PARAMETERS, int size, int width, Count* tables) {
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
        Count* table = tables + frame * 3 * size;
        Counter pixels(table, 0, start, width), change(table + size, width, start, width),
            bend(table + 2 * size, 2 * width, start, width);
        begin(pixels, change, bend);

        const Index first_row = top + first / per_row;
        const unsigned skipped = unsigned(first - (first_row - top) * per_row);
        const unsigned end = skipped + unsigned(clamp<Index>(total - first, 0, share));
        for (unsigned n = skipped + threadIdx.x; n < end; n += blockDim.x) {
            const Index y = first_row + n / per_row;
            const unsigned x = n % per_row * N;
            const T* row = plane + y * columns;
            const bool has_above = y > top, has_below = y + 1 < rows;
            const T *upper = has_above ? row - columns : row, *lower = has_below ? row + columns : row;
            const Distances<T> own(row_part<T, ALIGNED>(row, x, columns), lowest);
            const Distances<T> above(row_part<T, ALIGNED>(upper, x, columns), lowest);
            const Distances<T> below(row_part<T, ALIGNED>(lower, x, columns), lowest);
            const int left = row[x - (x > 0)] - lowest, right = row[clamp(x + N, 0u, columns - 1)] - lowest;
            const int lanes = ALIGNED ? N : clamp<unsigned>(columns - x, 0, N);

            // A pixel is an end of four pairs, less those that are missing before it. A pair with
            // itself, past the far border, has both its ends there.
            const int ends = 4 - !has_above + !has_below;
            // Where all is flat, as on white paper, the pairs take off just what their ends add.
            const bool is_inner = x > 0 && x + lanes < columns && ends == 4 && unsigned(left) < limit;
            if (is_inner && right == left && !(own.unlike(left) | above.unlike(left) | below.unlike(left))) {
                pixels.add_inside(left, lanes);
                continue;
            }
            auto count = [&](auto add, int a, int behind, int next, int up, int down) {
                add(pixels, a, 1);
                add(change, a, sign(next - a) - sign(a - behind) + sign(down - a) + sign(up - a));
                add(bend, a, ends);
                add(bend, (a + next) >> 1, -1);
                add(bend, (a + next + 1) >> 1, -1);
                add(bend, (a + down) >> 1, -1);
                add(bend, (a + down + 1) >> 1, -1);
            };
            auto inside = [](Counter& cells, int at, int amount) { cells.add_inside(at, amount); };
            auto anywhere = [](Counter& cells, int at, int amount) { cells.add_now(at, amount); };

            if (sizeof(T) == 1 || (unsigned(left) < limit && unsigned(right) < limit && own.all_below(limit) &&
                                   above.all_below(limit) && below.all_below(limit))) {
                if (x == 0) inside(bend, left, -1);
                if (x + lanes == columns) inside(bend, right, 1);
#pragma unroll
                for (int lane = 0; lane < N && lane < lanes; ++lane)
                    count(inside, own[lane], lane ? own[(lane + N - 1) % N] : left,
                          lane + 1 < N ? own[(lane + 1) % N] : right, above[lane], below[lane]);
            } else {
                if (x == 0) anywhere(bend, bins.level(row[0]), -1);
                if (x + lanes == columns) anywhere(bend, bins.level(row[columns - 1]), 1);
#pragma unroll 1
                for (unsigned at = x; at < x + lanes; ++at)
                    count(anywhere, bins.level(row[at]), bins.level(row[at - (at > 0)]),
                          bins.level(row[at + (at + 1 < columns)]), bins.level(upper[at]),
                          bins.level(lower[at]));
            }
        }
        // The row of a halo has only the ends of pairs.
        for (unsigned x = threadIdx.x; first == 0 && stop < rows && x < columns; x += blockDim.x) {
            const int level = bins.level(plane[stop * columns + x]);
            change.add_now(level, sign(bins.level(plane[(stop - 1) * columns + x]) - level));
            bend.add_now(level, 1);
        }
        finish(pixels, change, bend);
    }
}
