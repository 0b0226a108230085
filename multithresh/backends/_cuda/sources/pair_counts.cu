// Kohler's pairs in any image: of any dtype and axes, with a mask or tiles, and any neighbours.
//
// `pad_levels` bins each value once, and lays each tile out in a box of its own with a margin. All
// that has no level is a GAP there, be it masked, NaN or past the border. So `pair_counts` sees only
// a line of cells, in which each neighbour lies at a fixed distance.
#include "pairs.cuh"

// A cell holds a level. That of a tile's halo also has this bit, since it is only an end of pairs.
enum : int { HALO = 1 << 30, GAP = -1 };
enum : int { CELLS = 16 };  // a pack, which a thread bins at a time. A box's lines are whole packs.

__device__ inline bool is_own(int cell) { return unsigned(cell) < HALO; }

// One axis of a tile's box. From `first` up to `end` it shows pixels, of which those from `start` up
// to `stop` are the tile's own. Its position 0 lies `corner` items into the frame, and the next `stride` on.
struct Side { Index corner, stride, length, first, start, stop, end; };

// Writes `count` packs, from the pack `first` of all the boxes on. Some may lie before or after them.
template <typename T>
__global__ void pad_levels(const T* image, const Flag* mask, Index frame_pixels, SCALE_PARAMETERS, int size,
                           const Index* side_words, int axes, unsigned tiles, unsigned box_packs,
                           unsigned all_packs, int first, int count, int* out) {
    for (Index n = grid_thread(); n < count; n += grid_threads()) {
        const bool is_in_a_box = unsigned(first + n) < all_packs;
        const unsigned pack = is_in_a_box ? first + n : 0, table = pack / box_packs, frame = table / tiles;
        const Side* sides = reinterpret_cast<const Side*>(side_words) + Index(table - frame * tiles) * axes;

        // Find the pack's line, and its place in the image.
        const Side line = sides[axes - 1];
        const unsigned line_packs = unsigned(line.length) / CELLS, in_box = pack - table * box_packs;
        unsigned rest = in_box / line_packs;
        const int x = (in_box - rest * line_packs) * CELLS;
        Index origin = frame * frame_pixels + line.corner + x;
        bool is_shown = is_in_a_box, is_halo = false;
#pragma unroll 1
        for (int axis = axes - 2; axis >= 0; --axis) {
            const Side side = sides[axis];
            const unsigned outer = rest / unsigned(side.length);
            const int at = rest - outer * unsigned(side.length);
            is_shown &= int(side.first) <= at && at < int(side.end);
            is_halo |= at < int(side.start) || at >= int(side.stop);
            origin += side.corner + at * side.stride, rest = outer;
        }

        auto lanes_below = [&](Index at) { return (1u << clamp<int>(int(at) - x, 0, CELLS)) - 1; };
        unsigned shown = is_shown ? lanes_below(line.end) & ~lanes_below(line.first) : 0;
        const unsigned own = is_halo ? 0 : lanes_below(line.stop) & ~lanes_below(line.start);
        if (mask) {
#pragma unroll 1
            for (int lane = 0; lane < CELLS; ++lane)
                if (shown >> lane & 1 && !mask[origin + lane].byte) shown ^= 1u << lane;
        }

        const Bins<Value<T>> bins(SCALE_OF(frame), size);
        Pack<int, CELLS> cells;
#pragma unroll
        for (int lane = 0; lane < CELLS; ++lane) {
            const bool is_read = shown >> lane & 1;
            const Value<T> value = widen(is_read ? image[origin + lane] : T{});
            // A GAP has every bit, and so hides the level.
            const int marks = !is_read || !is_finite(value) ? GAP : own >> lane & 1 ? 0 : HALO;
            cells.at[lane] = bins.level_of_number(value) | marks;
        }
        reinterpret_cast<Pack<int, CELLS>*>(out)[n] = cells;
    }
}

enum : int { GROUP = 8 };  // cells that a thread counts at a time, which share its addresses
using Group = Pack<int, GROUP>;

// Tests whether a group and all its neighbours are the tile's own, and have one level.
__device__ inline bool is_flat(const Group& own, const int* cells, const int* distances, int offsets) {
    int unlike = !is_own(own.at[0]);
    for (const int cell : own.at) unlike |= cell ^ own.at[0];
#pragma unroll 1
    for (int k = 0; k < offsets && !unlike; ++k) {
        const int *behind = cells - distances[k], *ahead = cells + distances[k];
#pragma unroll
        for (int lane = 0; lane < GROUP; ++lane) unlike |= (behind[lane] ^ own.at[0]) | (ahead[lane] ^ own.at[0]);
    }
    return !unlike;
}

// Counts a group of cells. A pair belongs to the tile that owns its first pixel.
template <typename Counts>
__device__ inline void count_group(const int* cells, const int* distances, int offsets, Counts& counts) {
    const Group own = *reinterpret_cast<const Group*>(cells);
    if (is_flat(own, cells, distances, offsets)) return counts.add_flat(own.at[0], GROUP);

    int levels[GROUP], signs[GROUP], extra_ends[GROUP];
#pragma unroll
    for (int lane = 0; lane < GROUP; ++lane) {
        levels[lane] = own.at[lane] & ~HALO;
        signs[lane] = 0;
        extra_ends[lane] = is_own(own.at[lane]) ? -2 * offsets : 0;
    }
#pragma unroll 1
    for (int k = 0; k < offsets; ++k) {
        const int *behind = cells - distances[k], *ahead = cells + distances[k];
#pragma unroll
        for (int lane = 0; lane < GROUP; ++lane) {
            const int before = behind[lane], after = ahead[lane], next = after & ~HALO;
            if (is_own(before)) signs[lane] += sign(before - levels[lane]), ++extra_ends[lane];
            if (is_own(own.at[lane]) & (after != GAP)) {
                signs[lane] += sign(next - levels[lane]), ++extra_ends[lane];
                counts.add_pair(levels[lane] + next);
            }
        }
    }
#pragma unroll
    for (int lane = 0; lane < GROUP; ++lane) {
        if (own.at[lane] == GAP) continue;
        counts.add_pixel(levels[lane], signs[lane], is_own(own.at[lane]));
        if (extra_ends[lane] != 0) counts.add_ends(levels[lane], extra_ends[lane]);
    }
}

// Each of the `tables` has so many `groups` here, and there is a margin before the first and after the last.
template <bool IS_DEEP>
__global__ void __launch_bounds__(256, IS_DEEP ? DEEP_RESIDENT : 3)
pair_counts(const int* cells, Index tables, Index groups, Index parts, const int* distances,
            int offsets, int size, int width, Count* plain) {
    using Counts = typename CountsOf<IS_DEEP>::Type;
    const Index share = (groups + parts - 1) / parts;
    const unsigned round_groups = Counts::ROUND_PAIRS / GROUP / (offsets > 0 ? offsets : 1);
    for (Index item = blockIdx.x; item < tables * parts; item += gridDim.x) {
        const Index table = item / parts, first = clamp<Index>((item - table * parts) * share, 0, groups);
        const int* own = cells + (table * groups + first) * GROUP;
        const unsigned end = unsigned(clamp<Index>(groups - first, 0, share));
        auto level_at = [&](Index n) { return own[n] == GAP ? size / 2 : own[n] & ~HALO; };
        Counts counts(Rows(plain, table, size), offsets, window_start(level_at, Index(end) * GROUP, size, width), width);
        __syncthreads();  // the counts are clear

        for (unsigned round = 0; round < end; round += round_groups) {
            if (round > 0) counts.carry();
            const unsigned round_end = clamp(round + round_groups, 0u, end);
            for (unsigned n = round + threadIdx.x; n < round_end; n += blockDim.x)
                count_group(own + n * GROUP, distances, offsets, counts);
        }
        counts.hand_in();
        __syncthreads();  // the counts have been read, before the next part clears them
    }
}

// Turns plain counts into tables of three rows: the pixels, the change of the boundary, and the bend
// of its contrast.
template <typename Out>
__global__ void fold_pairs(Count* plain, Index tables, int size, int neighbours, Out* out) {
    for (Index n = grid_thread(); n < tables * size; n += grid_threads()) {
        const Index table = n / size;
        const int level = int(n - table * size);
        const Rows rows(plain, table, size);
        const Count pixels = rows.at(Rows::PIXELS, level);
        const Count ends = neighbours * pixels + rows.at(Rows::ENDS, level);
        const Count half_below = level > 0 ? rows.at(Rows::SUMS, 2 * level - 1) : 0;
        const Count midpoints = 2 * rows.at(Rows::SUMS, 2 * level) + rows.at(Rows::SUMS, 2 * level + 1) + half_below;
        Out* column = out + table * 3 * size + level;
        column[0] = pixels;
        column[size] = rows.at(Rows::CHANGE, level);
        column[2 * size] = ends - midpoints;
    }
}
