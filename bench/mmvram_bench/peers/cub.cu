// CUB's device-wide kernels on float32, behind one C signature, for cub.py.
// As in CUB itself, a call with no scratch memory only says how much it needs.

#include <cub/device/device_reduce.cuh>
#include <cub/device/device_scan.cuh>
#include <cub/device/device_segmented_reduce.cuh>
#include <cub/device/device_select.cuh>

#include <cstdint>

struct Add {
  __host__ __device__ float operator()(float a, float b) const { return a + b; }
};

struct Equal {
  __host__ __device__ bool operator()(uint8_t a, uint8_t b) const { return a == b; }
};

// `spare` takes the results that nobody reads: a count in its first eight bytes, and then any keys.
#define PEER(name, Descriptor)                                                                        \
  extern "C" int name(void* scratch, size_t* bytes, const float* x, const Descriptor* descriptor,     \
                      float* out, uint8_t* spare, int count, cudaStream_t stream)

PEER(sum_by_offsets, int) {
  return cub::DeviceSegmentedReduce::Sum(scratch, *bytes, x, out, count, descriptor, descriptor + 1, stream);
}

PEER(sum_by_key, uint8_t) {
  return cub::DeviceReduce::ReduceByKey(scratch, *bytes, descriptor, spare + 8, x, out,
                                        reinterpret_cast<int*>(spare), Add(), count, stream);
}

PEER(scan_by_key, uint8_t) {
  return cub::DeviceScan::InclusiveSumByKey(scratch, *bytes, descriptor, x, out, count, Equal(), stream);
}

PEER(select_flagged, uint8_t) {
  return cub::DeviceSelect::Flagged(scratch, *bytes, x, descriptor, out, reinterpret_cast<int*>(spare),
                                    count, stream);
}
