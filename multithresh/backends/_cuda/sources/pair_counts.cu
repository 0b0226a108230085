// Kohler's pairs of neighbours in any image, gathered by translating lines.
#include "tables.cuh"

// One of the launcher's `offsets`: the distance in memory, the step along the line, and a bit
// for each earlier axis on which the step is down or up.
struct Offset { Index distance, along, down, up; };

// Each table has rows of `size`, of which the first has the pixels. Equal pairs add nothing.
//
// FOLDED, two more have the change of the boundary and the bend of its contrast, and so 12 bits fit
// in shared memory. A deeper table takes half the atomics with four more: the histograms of the
// pairs' lower and higher levels, and, over the last two, of their sums.
template <typename T, bool FOLDED>
__global__ void pair_counts(const T* image, const Flag* mask, LAYOUT_PARAMETERS, SCALE_PARAMETERS,
                            const Index* offsets, int offset_count, int size, int width,
                            Count* tables) {
    constexpr int N = LANES<T>;
    for (Index item = blockIdx.x; item < LAYOUT.parts_in_all(); item += gridDim.x) {
        const Part part(LAYOUT, item);
        const Bins<Value<T>> bins(SCALE_OF(part.frame), size);
        const T* frame = image + part.frame * frame_pixels;
        const int start = FOLDED ? 0 : window_start(frame, frame_pixels, bins, width);
        Count* table = tables + part.table * (FOLDED ? 3 : 5) * size;
        Counter pixels(table, 0, start, width), second(table + size, width, start, width),
            third(table + 2 * size, 2 * width, start, width),
            sums(table + 3 * size, 3 * width, 2 * start, FOLDED ? 0 : 2 * width);
        begin(pixels, second, third, sums);

        part.walk(image, [&](Stretch stretch, Place place) {
            const Pixels<T> own(image, mask, stretch);
            int level[N];
#pragma unroll
            for (int lane = 0; lane < N; ++lane) {
                level[lane] = bins.level(own[lane]);
                if (own.counts(lane)) pixels.add(level[lane]);
            }
            for (int k = 0; k < offset_count; ++k) {
                const Offset offset = reinterpret_cast<const Offset*>(offsets)[k];
                if (offset.down & place.at_floor || offset.up & place.at_ceiling) continue;
                Stretch moved = {stretch.first + offset.distance, stretch.from, stretch.to};
                if (place.before + offset.along + moved.from < 0) ++moved.from;
                if (offset.along + moved.to > place.onward) --moved.to;
                const Pixels<T> other(image, mask, moved);
#pragma unroll
                for (int lane = 0; lane < N; ++lane) {
                    const int a = level[lane], b = bins.level(other[lane]);
                    if (a == b || !own.counts(lane) || !other.counts(lane)) continue;
                    const int low = a < b ? a : b, high = a < b ? b : a;
                    if constexpr (FOLDED) {
                        second.add_inside(low, 1), second.remove_inside(high);
                        third.add_inside(low, 1), third.add_inside(high, 1);
                        third.remove_inside((a + b) >> 1), third.remove_inside((a + b + 1) >> 1);
                    } else {
                        second.add(low), third.add(high), sums.add(a + b);
                    }
                }
            }
        });
        finish(pixels, second, third, sums);
    }
}
