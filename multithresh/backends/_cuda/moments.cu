// The sums of 1, d and d² over each bin of each frame, where d = (x - anchor) * scale.
#include "tables.cuh"

template <typename T>
__global__ void moments(const T* image, const Flag* mask, const Index* layout_words,
                        const Value<T>* values, const double* scale, int size,
                        const Value<T>* anchors, const double* scales, int width, double* tables) {
    const Layout layout = {layout_words};
    for (Index item = blockIdx.x; item < layout.parts_in_all(); item += gridDim.x) {
        const Part part(layout, item);
        const Bins<Value<T>> bins(values, scale, size, part.frame);
        double* table = tables + part.frame * 3 * size;
        Tally<double, double> counts(table, 0, 0, width), sums(table + size, width, 0, width),
            squares(table + 2 * size, 2 * width, 0, width);
        begin(counts, sums, squares);
        part.walk(image, [&](Stretch stretch, Place) {
            const Pixels<T> pixels(image, mask, stretch);
#pragma unroll
            for (int lane = 0; lane < LANES<T>; ++lane) {
                if (!pixels.counts(lane)) continue;
                const int bin = bins(pixels[lane]);
                const Index cell = part.frame * size + bin;
                // Subtract in the type that loses nothing.
                double distance;
                if constexpr (IS_FLOAT<Value<T>>) distance = double(pixels[lane]) - anchors[cell];
                else distance = double(pixels[lane] - anchors[cell]);
                distance *= scales[cell];
                counts.add(bin);
                sums.add(bin, distance);
                squares.add(bin, distance * distance);
            }
        });
        finish(counts, sums, squares);
    }
}
