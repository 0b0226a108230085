// The sums of 1, d and d * d over each bin of each frame, where d = (x - anchor) * scale.
#include "tables.cuh"

template <typename T>
__global__ void moments(const T* image, const Flag* mask, LAYOUT_PARAMETERS, SCALE_PARAMETERS,
                        const Value<T>* cuts, int size, const Value<T>* anchors,
                        const double* factors, int width, double* tables) {
    for (Index item = blockIdx.x; item < LAYOUT.parts_in_all(); item += gridDim.x) {
        const Part part(LAYOUT, item);
        const Value<T>* own_cuts = cuts ? cuts + part.frame * (size - 1) : nullptr;
        const Bins<Value<T>> bins(SCALE_OF(part.frame), size, own_cuts);
        double* table = tables + part.frame * 3 * size;
        Tally<double, double> counts(table, 0, 0, width), sums(table + size, width, 0, width),
            squares(table + 2 * size, 2 * width, 0, width);
        begin(counts, sums, squares);
        part.walk(image, [&](Stretch stretch) {
            const Pixels<T> pixels(image, mask, stretch);
#pragma unroll
            for (int lane = 0; lane < LANES<T>; ++lane) {
                if (!pixels.counts(lane)) continue;
                const int bin = bins(pixels[lane]);
                const Index cell = part.frame * size + bin;
                // Subtract in the type that loses nothing.
                double distance;
                if constexpr (IS_FLOAT<Value<T>>)
                    distance = as_double(pixels[lane]) - as_double(anchors[cell]);
                else distance = double(pixels[lane] - anchors[cell]);
                distance *= factors[cell];
                counts.add(bin);
                sums.add(bin, distance);
                squares.add(bin, distance * distance);
            }
        });
        finish(counts, sums, squares);
    }
}
