// A stand-in for libcuda. Device memory is host memory, streams run their work at once, and kernels
// go to the interpreter. Any function of the driver that is not here succeeds and does nothing.

#include <cuda.h>
#include <xmmintrin.h>

#include <cstdio>
#include <cstring>
#include <functional>
#include <mutex>
#include <stdexcept>

#include "ptx.h"

// What the tests read and set. `Dials` in __init__.py mirrors it.
struct Dials {
  uint64_t launches;              // of any kernel
  uint64_t threads;               // in all of those
  uint64_t own_launches[8];       // of simjax's, by device
  uint64_t own_loads;             // of simjax's modules
  uint64_t refuses_loads;         // of simjax's modules
  uint64_t refuses_launches;      // of simjax's kernels, and the next two are for those too
  uint64_t adds_wrongly;
  uint64_t checks_races;
} standin_dials;

namespace {

using Work = std::function<CUresult()>;
using Graph = std::vector<Work *>;  // its nodes run in the order in which they were added
using Lock = std::lock_guard<std::recursive_mutex>;

const size_t DEVICE_BYTES = size_t(1) << 32;
const std::map<int, int> ATTRIBUTES = {  // the others are 0
    // The oldest that simjax takes, for which XLA also emits no matrix instructions.
    {CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR, 7},
    {CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR, 5},
    {CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT, 132},
    {CU_DEVICE_ATTRIBUTE_CLOCK_RATE, 1980000},
    {CU_DEVICE_ATTRIBUTE_MEMORY_CLOCK_RATE, 2619000},
    {CU_DEVICE_ATTRIBUTE_GLOBAL_MEMORY_BUS_WIDTH, 5120},
    {CU_DEVICE_ATTRIBUTE_L2_CACHE_SIZE, 50 << 20},
    {CU_DEVICE_ATTRIBUTE_WARP_SIZE, 32},
    {CU_DEVICE_ATTRIBUTE_MAX_THREADS_PER_BLOCK, 1024},
    {CU_DEVICE_ATTRIBUTE_MAX_THREADS_PER_MULTIPROCESSOR, 2048},
    {CU_DEVICE_ATTRIBUTE_MAX_BLOCKS_PER_MULTIPROCESSOR, 32},
    {CU_DEVICE_ATTRIBUTE_MAX_BLOCK_DIM_X, 1024},
    {CU_DEVICE_ATTRIBUTE_MAX_BLOCK_DIM_Y, 1024},
    {CU_DEVICE_ATTRIBUTE_MAX_BLOCK_DIM_Z, 64},
    {CU_DEVICE_ATTRIBUTE_MAX_GRID_DIM_X, 2147483647},
    {CU_DEVICE_ATTRIBUTE_MAX_GRID_DIM_Y, 65535},
    {CU_DEVICE_ATTRIBUTE_MAX_GRID_DIM_Z, 65535},
    {CU_DEVICE_ATTRIBUTE_MAX_REGISTERS_PER_BLOCK, 65536},
    {CU_DEVICE_ATTRIBUTE_MAX_REGISTERS_PER_MULTIPROCESSOR, 65536},
    {CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_BLOCK, 48 << 10},
    {CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_BLOCK_OPTIN, 227 << 10},
    {CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_MULTIPROCESSOR, 228 << 10},
    {CU_DEVICE_ATTRIBUTE_RESERVED_SHARED_MEMORY_PER_BLOCK, 1024},
    {CU_DEVICE_ATTRIBUTE_UNIFIED_ADDRESSING, 1},
    {CU_DEVICE_ATTRIBUTE_VIRTUAL_MEMORY_MANAGEMENT_SUPPORTED, 1},
};

// XLA calls the driver until the process is gone, so these are never destroyed.
auto &turn = *new std::recursive_mutex;
auto &allocations = *new std::map<Word, size_t>;
auto &capturing = *new std::map<CUstream, Graph *>;

// A context is its device's number plus one, and a stream is the address of its context.
thread_local Word context;
thread_local Word earlier_contexts[16], depth;

template <class Target, class Value>
CUresult give(Target *target, Value value) {
  if (target) *target = (Target)value;
  return CUDA_SUCCESS;
}

CUresult enqueue(CUstream stream, Work work) {
  Lock lock(turn);
  if (!capturing.count(stream)) return work();
  capturing[stream]->push_back(new Work(work));
  return CUDA_SUCCESS;
}

Work copying(Word target, Word source, size_t bytes) {
  return [=] { return memmove((void *)target, (void *)source, bytes), CUDA_SUCCESS; };
}

Work filling(Word target, uint32_t value, size_t bytes, size_t count) {
  return [=] {
    for (size_t place = 0; place < count; place++) memcpy((char *)target + place * bytes, &value, bytes);
    return CUDA_SUCCESS;
  };
}

bool is_simjax(const Module &module) { return module.functions.count("simjax_kernel"); }

Work launching(const CUDA_KERNEL_NODE_PARAMS &given) {
  auto *function = (Function *)given.func;
  Launch launch{function, {given.gridDimX, given.gridDimY, given.gridDimZ},
                {given.blockDimX, given.blockDimY, given.blockDimZ}, given.sharedMemBytes};
  launch.parameters.resize(function->parameter_bytes);
  void **values = given.kernelParams;
  for (Variable each : function->parameters) memcpy(&launch.parameters[each.address], *values++, each.size);
  return [launch]() mutable {
    standin_dials.launches++;
    standin_dials.threads += Word(launch.grid[0]) * launch.grid[1] * launch.block[0] * launch.block[1];
    if (const Module &module = *launch.function->module; is_simjax(module)) {
      standin_dials.own_launches[module.context - 1]++;
      launch.adds_wrongly = standin_dials.adds_wrongly, launch.checks_races = standin_dials.checks_races;
    }
    if (!launch.grid[0] || launch.block[0] * launch.block[1] * launch.block[2] - 1 >= 1024)
      return CUDA_ERROR_INVALID_VALUE;
    CUresult status = CUDA_SUCCESS;
    unsigned mode = _mm_getcsr();
    _mm_setcsr(_MM_MASK_MASK);  // XLA's threads flush tiny numbers, which a GPU does only if told
    try {
      run(launch);
    } catch (const std::exception &error) {
      fprintf(stderr, "The stand-in's run of %s met %s\n", launch.function->name.c_str(), error.what());
      status = CUDA_ERROR_LAUNCH_FAILED;
    }
    _mm_setcsr(mode);
    return status;
  };
}

Work copying(const CUDA_MEMCPY3D &given) { return copying(given.dstDevice, given.srcDevice, given.WidthInBytes); }

template <class Parameters>
Work filling(const Parameters &given) { return filling(given.dst, given.value, given.elementSize, given.width); }

Work running(const Graph *graph) {
  return [graph] {
    for (Work *node : *graph)
      if (CUresult status = (*node)()) return status;
    return CUDA_SUCCESS;
  };
}

Work running_a_copy(CUgraph graph) { return running(new Graph(*(Graph *)graph)); }

Work work_of(const CUgraphNodeParams &given) {
  switch (given.type) {
    case CU_GRAPH_NODE_TYPE_KERNEL: return launching((const CUDA_KERNEL_NODE_PARAMS &)given.kernel);
    case CU_GRAPH_NODE_TYPE_MEMCPY: return copying(given.memcpy.copyParams);
    case CU_GRAPH_NODE_TYPE_MEMSET: return filling(given.memset);
    case CU_GRAPH_NODE_TYPE_GRAPH: return running_a_copy(given.graph.graph);
    default: return [] { return CUDA_ERROR_NOT_SUPPORTED; };
  }
}

CUresult add_node(CUgraphNode *node, CUgraph graph, Work work) {
  return give(node, ((Graph *)graph)->emplace_back(new Work(work)));
}

CUresult set_node(CUgraphNode node, Work work) { return give((Work *)node, work); }

}  // namespace

// New memory holds a pattern, so that reading what was never written shows.
void *allocate(size_t bytes) {
  void *memory = aligned_alloc(256, bytes / 256 * 256 + 256);
  if (!memory) return nullptr;
  memset(memory, 0xA5, std::min<size_t>(bytes, 1 << 26));
  Lock lock(turn);
  allocations[(Word)memory] = bytes;
  return memory;
}

bool is_allocated(Word address, size_t bytes) {
  auto after = allocations.upper_bound(address);
  return after != allocations.begin() && address + bytes <= (--after)->first + after->second;
}

extern "C" {

// ---- Devices and contexts

CUresult cuDriverGetVersion(int *version) { return give(version, CUDA_VERSION); }
CUresult cuGetErrorName(CUresult, const char **text) { return give(text, "an error of the stand-in"); }
CUresult cuGetErrorString(CUresult error, const char **text) { return cuGetErrorName(error, text); }
CUresult cuDeviceGetCount(int *count) { return give(count, atoi(getenv("STANDIN_DEVICES"))); }
CUresult cuDeviceGet(CUdevice *device, int number) { return give(device, number); }
CUresult cuDeviceGetName(char *name, int size, CUdevice) { return snprintf(name, size, "Stand-in"), CUDA_SUCCESS; }
CUresult cuDeviceGetPCIBusId(char *name, int size, CUdevice device) {
  return snprintf(name, size, "0000:%02d:00.0", device), CUDA_SUCCESS;
}
CUresult cuDeviceGetAttribute(int *value, CUdevice_attribute attribute, CUdevice) {
  return give(value, ATTRIBUTES.count(attribute) ? ATTRIBUTES.at(attribute) : 0);
}
CUresult cuDeviceCanAccessPeer(int *can, CUdevice, CUdevice) { return give(can, 1); }
CUresult cuDevicePrimaryCtxGetState(CUdevice, unsigned *flags, int *is_active) { return give(flags, 0), give(is_active, 0); }
CUresult cuDevicePrimaryCtxRetain(CUcontext *own, CUdevice device) { return give(own, Word(device + 1)); }
CUresult cuCtxSetCurrent(CUcontext own) { return give(&context, own); }
CUresult cuCtxGetCurrent(CUcontext *own) { return give(own, context); }
CUresult cuCtxPushCurrent(CUcontext own) { return earlier_contexts[depth++] = context, give(&context, own); }
CUresult cuCtxPopCurrent(CUcontext *own) { return give(own, context), give(&context, earlier_contexts[--depth]); }
CUresult cuCtxGetDevice(CUdevice *device) { return give(device, context - 1); }
CUresult cuCtxGetStreamPriorityRange(int *least, int *most) { return give(least, 0), give(most, -1); }

// ---- Streams and events

CUresult cuStreamCreate(CUstream *stream, unsigned) { return give(stream, new Word(context)); }
CUresult cuStreamCreateWithPriority(CUstream *stream, unsigned flags, int) { return cuStreamCreate(stream, flags); }
CUresult cuStreamGetCtx(CUstream stream, CUcontext *own) { return give(own, *(Word *)stream); }
CUresult cuEventCreate(CUevent *event, unsigned) { return give(event, new Word); }
CUresult cuEventElapsedTime(float *milliseconds, CUevent, CUevent) { return give(milliseconds, 1); }
CUresult cuLaunchHostFunc(CUstream, CUhostFn function, void *data) { return function(data), CUDA_SUCCESS; }

// ---- Memory. A range of virtual addresses is plain memory from the start.

CUresult cuDeviceTotalMem(size_t *bytes, CUdevice) { return give(bytes, DEVICE_BYTES); }
CUresult cuMemGetInfo(size_t *free, size_t *total) { return give(free, DEVICE_BYTES), give(total, DEVICE_BYTES); }
CUresult cuMemAlloc(CUdeviceptr *address, size_t bytes) {
  return give(address, allocate(bytes)), *address ? CUDA_SUCCESS : CUDA_ERROR_OUT_OF_MEMORY;
}
CUresult cuMemFree(CUdeviceptr address) {
  Lock lock(turn);
  return allocations.erase(address), free((void *)address), CUDA_SUCCESS;
}
CUresult cuMemHostAlloc(void **address, size_t bytes, unsigned) { return cuMemAlloc((CUdeviceptr *)address, bytes); }
CUresult cuMemFreeHost(void *address) { return cuMemFree((Word)address); }
CUresult cuMemGetAllocationGranularity(size_t *bytes, const CUmemAllocationProp *, CUmemAllocationGranularity_flags) {
  return give(bytes, 256);
}
CUresult cuMemCreate(CUmemGenericAllocationHandle *handle, size_t, const CUmemAllocationProp *, unsigned long long) {
  return give(handle, new char);
}
CUresult cuMemAddressReserve(CUdeviceptr *address, size_t bytes, size_t, CUdeviceptr, unsigned long long) {
  return cuMemAlloc(address, bytes);
}
CUresult cuMemAddressFree(CUdeviceptr address, size_t) { return cuMemFree(address); }
CUresult cuPointerGetAttribute(void *value, CUpointer_attribute attribute, CUdeviceptr address) {
  Lock lock(turn);
  if (!is_allocated(address, 1)) return CUDA_ERROR_INVALID_VALUE;
  if (attribute == CU_POINTER_ATTRIBUTE_CONTEXT) return give((Word *)value, context);
  return give((int *)value, attribute == CU_POINTER_ATTRIBUTE_MEMORY_TYPE ? CU_MEMORYTYPE_DEVICE : 0);
}

CUresult cuMemcpyAsync(CUdeviceptr to, CUdeviceptr from, size_t n, CUstream on) { return enqueue(on, copying(to, from, n)); }
CUresult cuMemcpyDtoDAsync(CUdeviceptr to, CUdeviceptr from, size_t n, CUstream on) { return cuMemcpyAsync(to, from, n, on); }
CUresult cuMemcpyHtoDAsync(CUdeviceptr to, const void *from, size_t n, CUstream on) { return cuMemcpyAsync(to, (Word)from, n, on); }
CUresult cuMemcpyDtoHAsync(void *to, CUdeviceptr from, size_t n, CUstream on) { return cuMemcpyAsync((Word)to, from, n, on); }
CUresult cuMemcpyPeerAsync(CUdeviceptr to, CUcontext, CUdeviceptr from, CUcontext, size_t n, CUstream on) {
  return cuMemcpyAsync(to, from, n, on);
}
CUresult cuMemcpyHtoD(CUdeviceptr to, const void *from, size_t n) { return copying(to, (Word)from, n)(); }
CUresult cuMemcpyDtoH(void *to, CUdeviceptr from, size_t n) { return copying((Word)to, from, n)(); }
CUresult cuMemsetD8Async(CUdeviceptr to, uint8_t value, size_t n, CUstream on) { return enqueue(on, filling(to, value, 1, n)); }
CUresult cuMemsetD32Async(CUdeviceptr to, unsigned value, size_t n, CUstream on) { return enqueue(on, filling(to, value, 4, n)); }
CUresult cuMemsetD8(CUdeviceptr to, uint8_t value, size_t n) { return filling(to, value, 1, n)(); }
CUresult cuMemsetD32(CUdeviceptr to, unsigned value, size_t n) { return filling(to, value, 4, n)(); }

// ---- Modules and launches

CUresult cuModuleLoadData(CUmodule *module, const void *image) {
  if (!context) return CUDA_ERROR_INVALID_CONTEXT;
  try {
    Module *own = parse((const char *)image);
    own->context = context;
    standin_dials.own_loads += is_simjax(*own);
    return is_simjax(*own) && standin_dials.refuses_loads ? CUDA_ERROR_INVALID_PTX : give(module, own);
  } catch (const std::exception &error) {
    fprintf(stderr, "The stand-in cannot read a module: %s\n", error.what());
    return CUDA_ERROR_INVALID_PTX;
  }
}
CUresult cuModuleLoadFatBinary(CUmodule *module, const void *image) { return cuModuleLoadData(module, image); }
CUresult cuModuleLoadDataEx(CUmodule *module, const void *image, unsigned, CUjit_option *, void **) {
  return cuModuleLoadData(module, image);
}
CUresult cuModuleGetFunction(CUfunction *function, CUmodule module, const char *name) {
  auto &all = ((Module *)module)->functions;
  return all.count(name) ? give(function, &all[name]) : CUDA_ERROR_NOT_FOUND;
}
CUresult cuModuleGetGlobal(CUdeviceptr *address, size_t *bytes, CUmodule module, const char *name) {
  auto &all = ((Module *)module)->variables;
  return all.count(name) ? give(bytes, all[name].size), give(address, all[name].address) : CUDA_ERROR_NOT_FOUND;
}
CUresult cuFuncGetAttribute(int *value, CUfunction_attribute, CUfunction) { return give(value, 32); }

CUresult cuLaunchKernel(CUfunction function, unsigned gx, unsigned gy, unsigned gz, unsigned bx, unsigned by,
                        unsigned bz, unsigned shared_bytes, CUstream stream, void **parameters, void **) {
  if (const Module &module = *((Function *)function)->module; is_simjax(module)) {
    if (module.context != context || module.context != *(Word *)stream) return CUDA_ERROR_INVALID_HANDLE;
    if (standin_dials.refuses_launches) return CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES;
  }
  return enqueue(stream, launching({function, gx, gy, gz, bx, by, bz, shared_bytes, parameters}));
}
CUresult cuLaunchKernelEx(const CUlaunchConfig *given, CUfunction function, void **parameters, void **) {
  return cuLaunchKernel(function, given->gridDimX, given->gridDimY, given->gridDimZ, given->blockDimX,
                        given->blockDimY, given->blockDimZ, given->sharedMemBytes, given->hStream, parameters, 0);
}

// ---- Graphs, each of which is its own executable

using Node = CUgraphNode;
CUresult cuGraphCreate(CUgraph *graph, unsigned) { return give(graph, new Graph); }
CUresult cuGraphInstantiate(CUgraphExec *executable, CUgraph graph, unsigned long long) { return give(executable, graph); }
CUresult cuGraphLaunch(CUgraphExec graph, CUstream stream) { return enqueue(stream, running((Graph *)graph)); }

CUresult cuGraphAddNode(Node *node, CUgraph graph, const Node *, const CUgraphEdgeData *, size_t, CUgraphNodeParams *given) {
  return add_node(node, graph, work_of(*given));
}
CUresult cuGraphAddEmptyNode(Node *node, CUgraph graph, const Node *, size_t) {
  return add_node(node, graph, [] { return CUDA_SUCCESS; });
}
CUresult cuGraphAddKernelNode(Node *node, CUgraph graph, const Node *, size_t, const CUDA_KERNEL_NODE_PARAMS *given) {
  return add_node(node, graph, launching(*given));
}
CUresult cuGraphAddMemcpyNode(Node *node, CUgraph graph, const Node *, size_t, const CUDA_MEMCPY3D *given, CUcontext) {
  return add_node(node, graph, copying(*given));
}
CUresult cuGraphAddMemsetNode(Node *node, CUgraph graph, const Node *, size_t, const CUDA_MEMSET_NODE_PARAMS *given, CUcontext) {
  return add_node(node, graph, filling(*given));
}
CUresult cuGraphAddChildGraphNode(Node *node, CUgraph graph, const Node *, size_t, CUgraph child) {
  return add_node(node, graph, running_a_copy(child));
}

CUresult cuGraphExecNodeSetParams(CUgraphExec, Node node, CUgraphNodeParams *given) { return set_node(node, work_of(*given)); }
CUresult cuGraphExecKernelNodeSetParams(CUgraphExec, Node node, const CUDA_KERNEL_NODE_PARAMS *given) {
  return set_node(node, launching(*given));
}
CUresult cuGraphExecMemcpyNodeSetParams(CUgraphExec, Node node, const CUDA_MEMCPY3D *given, CUcontext) {
  return set_node(node, copying(*given));
}
CUresult cuGraphExecMemsetNodeSetParams(CUgraphExec, Node node, const CUDA_MEMSET_NODE_PARAMS *given, CUcontext) {
  return set_node(node, filling(*given));
}
CUresult cuGraphExecChildGraphNodeSetParams(CUgraphExec, Node node, CUgraph child) { return set_node(node, running_a_copy(child)); }

CUresult cuGraphNodeGetType(Node, CUgraphNodeType *type) { return give(type, CU_GRAPH_NODE_TYPE_KERNEL); }
CUresult cuGraphGetNodes(CUgraph graph, Node *nodes, size_t *count) {
  Graph &all = *(Graph *)graph;
  if (nodes) std::copy_n((Node *)all.data(), std::min(*count, all.size()), nodes);
  return give(count, all.size());
}
CUresult cuGraphGetRootNodes(CUgraph graph, Node *nodes, size_t *count) {
  Graph &all = *(Graph *)graph;
  if (!all.empty()) give(nodes, all[0]);
  return give(count, !all.empty());
}

CUresult cuStreamBeginCaptureToGraph(CUstream stream, CUgraph graph, const Node *, const CUgraphEdgeData *, size_t, CUstreamCaptureMode) {
  Lock lock(turn);
  return give(&capturing[stream], graph);
}
CUresult cuStreamEndCapture(CUstream stream, CUgraph *graph) {
  Lock lock(turn);
  return give(graph, capturing.extract(stream).mapped());
}
CUresult cuStreamIsCapturing(CUstream stream, CUstreamCaptureStatus *status) {
  Lock lock(turn);
  return give(status, capturing.count(stream));
}

}  // extern "C"
