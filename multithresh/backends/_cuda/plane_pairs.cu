// The table of pair_counts for the common case: planes of 8- or 16-bit integers on exact levels,
// with four neighbours and no mask. Those of 8 bits have a level for every value.
//
// A thread takes 16 bytes of a row, and the same of the rows above and below, so that all
// neighbours but two are in its registers. Past the border a pixel is its own neighbour, which
// adds nothing, and so no lane is a special case.
#include "tables.cuh"

__device__ inline int sign(int step) { return clamp(step, -1, 1); }

template <typename T, bool ALIGNED>
__device__ inline Pack<T, LANES<T>> row_part(const T* row, unsigned x, unsigned columns) {
    if constexpr (ALIGNED) return *reinterpret_cast<const Pack<T, LANES<T>>*>(row + x);
    Pack<T, LANES<T>> pack;
#pragma unroll
    for (int lane = 0; lane < LANES<T>; ++lane) pack.at[lane] = row[clamp(x + lane, 0u, columns - 1)];
    return pack;
}

// Only the rows from `top` up to `stop` are counted. ALIGNED says that each starts at 16 bytes.
template <typename T, bool ALIGNED>
__global__ void __launch_bounds__(256, 4)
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
            const auto own = row_part<T, ALIGNED>(row, x, columns);
            const auto above = row_part<T, ALIGNED>(upper, x, columns);
            const auto below = row_part<T, ALIGNED>(lower, x, columns);
            const int left = row[x - (x > 0)], right = row[clamp(x + N, 0u, columns - 1)];
            const int lanes = ALIGNED ? N : clamp<unsigned>(columns - x, 0, N);

            // A pixel is an end of four pairs, less those that are missing before it. A pair with
            // itself, past the far border, has both its ends there.
            const int ends = 4 - !has_above + !has_below;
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

            int least = left < right ? left : right, most = left < right ? right : left;
#pragma unroll
            for (int lane = 0; lane < (sizeof(T) > 1 ? N : 0); ++lane) {
                const int column[] = {own.at[lane], above.at[lane], below.at[lane]};
                for (const int value : column)
                    least = value < least ? value : least, most = value > most ? value : most;
            }
            if (sizeof(T) == 1 || (least >= lowest && most < lowest + width && most <= bins.top)) {
                if (x == 0) inside(bend, left - lowest, -1);
                if (x + lanes == columns) inside(bend, right - lowest, 1);
#pragma unroll
                for (int lane = 0; lane < N && lane < lanes; ++lane)
                    count(inside, own.at[lane] - lowest, (lane ? own.at[(lane + N - 1) % N] : left) - lowest,
                          (lane + 1 < N ? own.at[(lane + 1) % N] : right) - lowest,
                          above.at[lane] - lowest, below.at[lane] - lowest);
            } else {
                if (x == 0) anywhere(bend, bins.level(left), -1);
                if (x + lanes == columns) anywhere(bend, bins.level(right), 1);
#pragma unroll 1
                for (unsigned at = x; at < x + lanes; ++at)
                    count(anywhere, bins.level(row[at]), bins.level(row[at - (at > 0)]),
                          bins.level(row[at + (at + 1 < columns)]), bins.level(upper[at]),
                          bins.level(lower[at]));
            }
            if (has_below && y + 1 == stop)  // the row of a halo has only the ends of pairs
#pragma unroll 1
                for (unsigned at = x; at < x + lanes; ++at) {
                    const int level = bins.level(lower[at]);
                    change.add_now(level, sign(bins.level(row[at]) - level));
                    bend.add_now(level, 1);
                }
        }
        finish(pixels, change, bend);
    }
}
