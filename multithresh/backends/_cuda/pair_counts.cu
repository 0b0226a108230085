// Köhler's pairs of neighbours, gathered by translating lines.
#include "tables.cuh"

// One of the launcher's `offsets`: the distance in memory, the step along the line, and a bit
// for each earlier axis on which the step is down or up.
struct Offset { Index distance, along, down, up; };

// Each table has five rows of `size`: the histograms of the pixels, of the pairs' lower and
// higher levels, and, over the last two, of their sums. Equal pairs add nothing to the curve.
template <typename T>
__global__ void pair_counts(const T* image, const Flag* mask, const Index* layout_words,
                            const Value<T>* bounds, const double* scale, int size,
                            const Index* offsets, int offset_count, int start, int width,
                            Count* tables) {
    constexpr int N = LANES<T>;
    const Layout layout = {layout_words};
    for (Index item = blockIdx.x; item < layout.parts_in_all(); item += gridDim.x) {
        const Part part(layout, item);
        const Bins<Value<T>> bins(bounds, scale, size, part.frame);
        Count* table = tables + part.table * 5 * size;
        Counter pixels(table, 0, start, width), lower(table + size, width, start, width),
            higher(table + 2 * size, 2 * width, start, width),
            sums(table + 3 * size, 3 * width, 2 * start, 2 * width);
        begin(pixels, lower, higher, sums);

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
                    lower.add(a < b ? a : b);
                    higher.add(a < b ? b : a);
                    sums.add(a + b);
                }
            }
        });
        finish(pixels, lower, higher, sums);
    }
}
