// The level of the edges around each pixel, as an EdgeRule has it.
//
// An edge is summed as a word, which has its height and a 1 in a higher bit. So one sum gives the
// edges' heights and their count. Planes take two launches, and volumes one for each sum and axis.
#include "heights.cuh"
#include "windows.cuh"

using Word = long long;
enum : int { COUNT_BIT = 40 };

__device__ inline Word word_of(int edge) { return edge == GAP ? 0 : (Word(1) << COUNT_BIT) + edge; }

// Writes the height of each edge and GAP elsewhere, or else their words.
template <typename Out>
__global__ void __launch_bounds__(256, 4)
find_edges(HEIGHTS_PARAMETERS, THREE_PARAMETERS(step), const float* squared_floors, Out* out) {
    auto write = [=](Index n, Index frame, Frame own, Three at) {
        const bool is_edge = own.squared_contrast(at, THREE(step)) > squared_floors[frame];
        const int edge = is_edge ? own(at.z, at.y, at.x) : GAP;
        out[n] = sizeof(Out) == sizeof(Word) ? word_of(edge) : edge;
    };
    EACH_RESULT(write)
}

struct Steps { float wide_gain, near_gain, wide_prior, near_prior; };
#define STEPS_PARAMETERS float wide_gain, float near_gain, float wide_prior, float near_prior
#define STEPS (Steps{wide_gain, near_gain, wide_prior, near_prior})

// The rule's two steps, from the wide and the near sums of the words.
__device__ inline float level_of(Word wide, Word near, float guess, Steps steps) {
    constexpr Word HEIGHTS = (Word(1) << COUNT_BIT) - 1;
    const float level = (steps.wide_gain * float(wide & HEIGHTS) + guess) /
                        (float(wide >> COUNT_BIT) + steps.wide_prior);
    return (steps.near_gain * float(near & HEIGHTS) + steps.near_prior * level) /
           (float(near >> COUNT_BIT) + steps.near_prior);
}

template <typename Out>
__global__ void __launch_bounds__(256, 4)
edge_level(const Word* wide, const Word* near, Index frames, Index pixels, const float* guesses,
           STEPS_PARAMETERS, Out* out) {
    for (Index n = grid_thread(); n < frames * pixels; n += grid_threads())
        out[n] = level_of(wide[n], near[n], guesses[n / pixels], STEPS);
}

// The running sum over a box, on a line whose item(j) lies j after the position that it began at.
struct Box {
    Word sum = 0;

    template <typename Item>
    __device__ Box(Item item, int width) {
#pragma unroll 1
        for (int j = -(width / 2); j <= width / 2; ++j) sum += item(j);
    }

    template <typename Item>
    __device__ void move_to(int at, Item item, int width) { sum += item(at + width / 2) - item(at - width / 2 - 1); }
};

// The same for a box that is applied twice, whose weights fall from `width` to 0 on both sides.
struct Tent {
    Word sum = 0;
    Word slope = 0;  // the items ahead, less the centre and those behind

    template <typename Item>
    __device__ Tent(Item item, int width) {
#pragma unroll 1
        for (int j = 1 - width; j < width; ++j) {
            const Word word = item(j);
            sum += (width - (j < 0 ? -j : j)) * word;
            slope += j > 0 ? word : -word;
        }
    }

    template <typename Item>
    __device__ void move_to(int at, Item item, int width) {
        slope += item(at + width - 1);
        sum += slope;
        slope += item(at - width) - 2 * item(at);
    }
};

enum : int { BAND_ROWS = 64 };  // down which a block's sums run, so that starting them costs little

// The core has `down` by `across` pixels, from the row `top` and the column `left`. It is cut into
// `bands` by `strips` tiles, of `useful` columns and a `halo` on both sides. Each thread sums down one
// column, RUN rows at a time, into shared memory. Then each sums across a run of pixels in one row.
template <typename Out>
__global__ void __launch_bounds__(256, 4)
plane_edge_level(const short* edges, Index frames, int rows, int columns, int top, int left, int down,
                 int across, int wide_height, int wide_width, int near_height, int near_width, int halo,
                 int bands, int strips, int useful, const float* guesses, STEPS_PARAMETERS, Out* out) {
    Word* wide_tile = reinterpret_cast<Word*>(shared_memory);
    Word* near_tile = wide_tile + RUN * COLUMNS;
    const int self = threadIdx.x, row = self % RUN, first = self / RUN * RUN;
    for (Index item = blockIdx.x; item < frames * bands * strips; item += gridDim.x) {
        const Index band = item / strips, frame = band / bands;
        const int x = int(item - band * strips) * useful, y = int(band - frame * bands) * BAND_ROWS;
        const int breadth = clamp(across - x, 0, useful), depth = clamp<int>(down - y, 0, BAND_ROWS);
        const short* column = edges + frame * rows * columns + clamp(left + x - halo + self, 0, columns - 1);
        auto below = [&](int j) { return word_of(column[Index(clamp(top + y + j, 0, rows - 1)) * columns]); };
        Box wide_down(below, wide_height);
        Tent near_down(below, near_height);

        for (int done = 0; done < depth; done += RUN) {
#pragma unroll 1
            for (int k = 0; k < RUN && self < COLUMNS; ++k) {
                wide_tile[k * COLUMNS + self] = wide_down.sum;
                near_tile[k * COLUMNS + self] = near_down.sum;
                wide_down.move_to(done + k + 1, below, wide_height);
                near_down.move_to(done + k + 1, below, near_height);
            }
            __syncthreads();  // the columns are summed before any row is
            if (done + row < depth && first < breadth) {
                const int centre = row * COLUMNS + halo + first;
                auto wide_beside = [&](int j) { return wide_tile[centre + j]; };
                auto near_beside = [&](int j) { return near_tile[centre + j]; };
                Box wide(wide_beside, wide_width);
                Tent near(near_beside, near_width);
                Out* results = out + (frame * down + y + done + row) * across + x + first;
#pragma unroll 1
                for (int k = 0; k < RUN && first + k < breadth; ++k) {
                    if (k > 0) wide.move_to(k, wide_beside, wide_width), near.move_to(k, near_beside, near_width);
                    results[k] = level_of(wide.sum, near.sum, guesses[frame], STEPS);
                }
            }
            __syncthreads();  // and the rows are done before the next ones are written
        }
    }
}
