// What the two kernels that count Kohler's pairs share: a tile's plain counts, and a block's own.
//
// Let c be the sum of sign(neighbour - pixel) over a pixel's neighbours. The change of the boundary
// at a level is the sum of c over its pixels. The bend of the contrast is the number of pairs that
// end at the level, less 2 for each pair whose midpoint is the level and 1 for each pair whose
// midpoint is half a level away. Nearly every pixel is an end of as many pairs as it has neighbours.
// So a pixel needs only its level and c counted, and the sum of its pair at each forward offset.
#pragma once

#include "tables.cuh"

__device__ inline int sign(int step) { return clamp(step, -1, 1); }

// One tile's plain counts in global memory, of which `fold_pairs` makes its table. ENDS has only by
// how much the ends of pairs differ from those of pixels with all their neighbours. SUMS is two rows.
struct Rows {
    enum Row { PIXELS, CHANGE, ENDS, SUMS, COUNT = SUMS + 2 };
    Count* cells;
    int size;

    __device__ Rows(Count* tables, Index table, int size) : cells(tables + table * (COUNT * size)), size(size) {}

    __device__ Count& at(Row row, int key) const { return cells[unsigned(row * size + key)]; }

    // Amounts may be negative, and wrap around.
    template <typename Amount>
    __device__ void add(Row row, int key, Amount amount) const {
        if (amount != 0) atomicAdd(&at(row, key), Count(Index(amount)));
    }
};

// The launcher gives each multiprocessor two blocks of deep counts, since each hands in a large table.
enum : int { DEEP_RESIDENT = 2 };

// A block's counts where there are few levels, as in bytes. Each level has a cell for every c, so a
// pixel is a plain increment, which the hardware can merge where lanes of a warp meet at an address.
class ShallowCounts {
    Rows rows;
    int offsets, levels;
    unsigned *sums, *ends, *ranked;

    __device__ int ranks() const { return 4 * offsets + 1; }
    __device__ unsigned* rank_of(int level, int signs) const { return ranked + ranks() * level + 2 * offsets + signs; }

public:
    static constexpr unsigned ROUND_PAIRS = 1u << 30;  // more than any part has, so none overflows

    __device__ ShallowCounts(Rows rows, int offsets, int, int levels)
        : rows(rows), offsets(offsets), levels(levels), sums(reinterpret_cast<unsigned*>(shared_memory)),
          ends(sums + 2 * levels), ranked(ends + levels) {
        for (int i = threadIdx.x; i < (3 + ranks()) * levels; i += blockDim.x) sums[i] = 0;
    }

    // The window holds every level.
    __device__ void add_pixel_inside(int level, int signs) { atomicAdd(rank_of(level, signs), 1u); }
    __device__ void add_pair_inside(int sum) { atomicAdd(sums + sum, 1u); }

    // A pixel of a halo is not counted, but has a c.
    __device__ void add_pixel(int level, int signs, bool is_counted) {
        if (is_counted) add_pixel_inside(level, signs);
        else rows.add(Rows::CHANGE, level, signs);
    }

    __device__ void add_pair(int sum) { add_pair_inside(sum); }
    __device__ void add_ends(int level, int amount) { atomicAdd(ends + level, unsigned(amount)); }

    // Counts so many pixels that equal all their neighbours, as on white paper, with their pairs.
    __device__ void add_flat(int level, unsigned count) {
        atomicAdd(rank_of(level, 0), count);
        atomicAdd(sums + 2 * level, offsets * count);
    }

    __device__ void carry() {}

    __device__ void hand_in() {
        __syncthreads();  // all have counted
        for (int level = threadIdx.x; level < levels; level += blockDim.x) {
            Index pixels = 0, change = 0;
            for (int signs = -2 * offsets; signs <= 2 * offsets; ++signs) {
                const Index count = *rank_of(level, signs);
                pixels += count;
                change += count * signs;
            }
            rows.add(Rows::PIXELS, level, pixels);
            rows.add(Rows::CHANGE, level, change);
            rows.add(Rows::ENDS, level, int(ends[level]));
        }
        for (int sum = threadIdx.x; sum < 2 * levels; sum += blockDim.x) rows.add(Rows::SUMS, sum, sums[sum]);
    }
};

// The same for deeper pixels, over a window of levels. The rest go to global memory. A pixel takes
// two atomics. The even and the odd sum of a level share a word, so that 12 bits fit.
class DeepCounts {
    static constexpr unsigned HALF = 16, LOW_HALF = 0xffff, TOP_BITS = 0x80008000;
    Rows rows;
    int offsets, start, width;
    unsigned *sums, *pixels, *change;
    int flat_level = 0;  // of the flat pixels that this thread has met in a row
    unsigned flat_count = 0;

    __device__ bool is_inside(int level) const { return unsigned(level - start) < unsigned(width); }

    __device__ void end_flat_run() {
        if (flat_count == 0) return;
        if (is_inside(flat_level)) {
            atomicAdd(pixels + (flat_level - start), flat_count);
            atomicAdd(sums + (flat_level - start), offsets * flat_count);
        } else {
            rows.add(Rows::PIXELS, flat_level, flat_count);
            rows.add(Rows::SUMS, 2 * flat_level, offsets * flat_count);
        }
        flat_count = 0;
    }

    __device__ void hand_in_halves(int i, unsigned word) const {
        rows.add(Rows::SUMS, 2 * (start + i), word & LOW_HALF);
        rows.add(Rows::SUMS, 2 * (start + i) + 1, word >> HALF);
    }

public:
    static constexpr unsigned ROUND_PAIRS = 1u << 15;  // for which each half has room after a carry

    __device__ DeepCounts(Rows rows, int offsets, int start, int width)
        : rows(rows), offsets(offsets), start(start), width(width),
          sums(reinterpret_cast<unsigned*>(shared_memory)), pixels(sums + width), change(pixels + width) {
        for (int i = threadIdx.x; i < 3 * width; i += blockDim.x) sums[i] = 0;
    }

    // These two take levels that are known to lie in the window, counted from its start.
    __device__ void add_pixel_inside(int level, int signs, bool is_counted = true) {
        atomicAdd(pixels + level, unsigned(is_counted));
        atomicAdd(change + level, unsigned(signs));
    }

    __device__ void add_pair_inside(unsigned sum) { atomicAdd(sums + (sum >> 1), sum & 1 ? 1u << HALF : 1u); }

    __device__ void add_pixel(int level, int signs, bool is_counted) {
        if (is_inside(level)) return add_pixel_inside(level - start, signs, is_counted);
        atomicAdd(&rows.at(Rows::PIXELS, level), Count(is_counted));
        rows.add(Rows::CHANGE, level, signs);
    }

    __device__ void add_pair(int sum) {
        const unsigned at = sum - 2 * start;
        if (at < unsigned(2 * width)) add_pair_inside(at);
        else rows.add(Rows::SUMS, sum, 1);
    }

    __device__ void add_ends(int level, int amount) { rows.add(Rows::ENDS, level, amount); }

    // A thread joins a run of these, or all threads over a flat area would wait for one address.
    __device__ void add_flat(int level, unsigned count) {
        if (level != flat_level) end_flat_run();
        flat_level = level, flat_count += count;
    }

    // Hands in the top bit of each half. Few are set, unless a level is very common.
    __device__ void carry() {
        end_flat_run();
        __syncthreads();  // the round is counted
        for (int i = threadIdx.x; i < width; i += blockDim.x) {
            const unsigned tops = sums[i] & TOP_BITS;
            if (tops == 0) continue;
            sums[i] ^= tops;
            hand_in_halves(i, tops);
        }
        __syncthreads();  // and there is room for the next
    }

    __device__ void hand_in() {
        end_flat_run();
        __syncthreads();  // the last round is counted
        for (int i = threadIdx.x; i < width; i += blockDim.x) {
            rows.add(Rows::PIXELS, start + i, pixels[i]);
            rows.add(Rows::CHANGE, start + i, int(change[i]));
            hand_in_halves(i, sums[i]);
        }
    }
};

template <bool IS_DEEP> struct CountsOf { using Type = DeepCounts; };
template <> struct CountsOf<false> { using Type = ShallowCounts; };
