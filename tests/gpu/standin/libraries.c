// As much of CUDA's runtime, cuDNN, cuBLAS and NVML as XLA asks for while it starts.

#include <stddef.h>
#include <string.h>

static int handle;

int cudaRuntimeGetVersion(int *version) { return *version = 13000, 0; }
int cudaDriverGetVersion(int *version) { return *version = 13000, 0; }
int cudaMemcpyAsync(void *to, const void *from, size_t bytes) { return memmove(to, from, bytes), 0; }

size_t cudnnGetVersion(void) { return 99900; }
int cudnnGetProperty(int part, int *value) { return *value = (int[]){9, 99, 0}[part], 0; }
int cudnnCreate(void **own) { return *own = &handle, 0; }
int cudnnDestroy(void) { return 0; }

int cublasGetProperty(int part, int *value) { return *value = (int[]){13, 2, 2}[part], 0; }
int cublasCreate_v2(void **own) { return *own = &handle, 0; }
int cublasLtCreate(void **own) { return *own = &handle, 0; }
int cublasDestroy_v2(void) { return 0; }
int cublasLtDestroy(void) { return 0; }
const char *cublasGetStatusString(void) { return "The stand-in has no cuBLAS."; }

int nvmlInit(void) { return 0; }
int nvmlInit_v2(void) { return 0; }
int nvmlSystemGetDriverVersion(char *text) { return strcpy(text, "580.0.0"), 0; }
int nvmlShutdown(void) { return 0; }
const char *nvmlErrorString(void) { return "The stand-in has no NVML."; }
