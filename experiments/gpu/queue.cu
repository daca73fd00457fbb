// The M/M/1 queue's mean time in system and its derivative, as one would write them in CUDA C: with
// Philox4x32-10 (Salmon et al., 2011), sums in registers, and one atomic addition for each warp.

__device__ uint4 philox(uint4 counter, unsigned seed) {
  unsigned first = seed, second = 0;
#pragma unroll
  for (int round = 0; round < 10; round++, first += 0x9E3779B9, second += 0xBB67AE85) {
    unsigned long long one = 0xD2511F53ull * counter.x, other = 0xCD9E8D57ull * counter.z;
    counter = make_uint4(other >> 32 ^ counter.y ^ first, other, one >> 32 ^ counter.w ^ second, one);
  }
  return counter;
}

__device__ float exponential(unsigned word) { return -logf((word >> 8) * 0x1p-24f + 0x1p-25f); }

struct Queue {
  float time = 0, slope = 0, times = 0, slopes = 0;

  __device__ void serve(float gap, float work, float mean) {
    slope = (time > gap ? slope : 0) + work;
    time = fmaxf(time - gap, 0) + mean * work;
    times += time, slopes += slope;
  }
};

// `sums` gains those of the value and the derivative, and then of their squares.
extern "C" __global__ void queue(float mean, int customers, unsigned seed, unsigned n, double *sums) {
  double own[4] = {};
  for (unsigned run = blockIdx.x * blockDim.x + threadIdx.x; run < n; run += gridDim.x * blockDim.x) {
    Queue line;
    for (int pair = 0; pair < customers / 2; pair++) {
      uint4 words = philox(make_uint4(run, pair, 0, 0), seed);
      line.serve(exponential(words.x), exponential(words.y), mean);
      line.serve(exponential(words.z), exponential(words.w), mean);
    }
    double value = line.times / customers, slope = line.slopes / customers;
    own[0] += value, own[1] += slope, own[2] += value * value, own[3] += slope * slope;
  }
  for (int place = 0; place < 4; place++) {
    for (int by = 16; by; by /= 2) own[place] += __shfl_down_sync(~0u, own[place], by);
    if (threadIdx.x % 32 == 0) atomicAdd(sums + place, own[place]);
  }
}
