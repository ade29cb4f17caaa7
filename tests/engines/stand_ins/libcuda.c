/* A CUDA driver with two GPUs that run nothing. It keeps each thread's contexts, and shows each launch to a hook.
   The values and signatures are those of NVIDIA's reference for the driver API. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <string.h>
#include <unistd.h>

typedef void *handle;
typedef struct { unsigned grid[3], block[3], shared; handle stream; } config;
void (*launch_hook)(int device, const char *name, unsigned blocks, unsigned threads, handle stream, void **arguments);
static __thread long stack[64], depth;  /* the context of the GPU k is the handle 100 + k */

int cuInit(unsigned flags) { return 0; }
int cuDriverGetVersion(int *version) { *version = 12090; return 0; }
int cuDeviceGetCount(int *count) { usleep(20000); *count = 2; return 0; }  /* slowly, so that threads meet here */
int cuDeviceGet(int *device, int k) { *device = k; return 0; }
int cuDeviceGetName(char *name, int length, int device) { usleep(20000); strcpy(name, "Stand-in"); return 0; }
int cuDeviceGetUuid(char *uuid, int device) { memset(uuid, device, 16); return 0; }
int cuDeviceGetAttribute(int *value, int what, int device) { *value = what == 75 ? 8 : what == 76 ? 0 : 1024; return 0; }
int cuDevicePrimaryCtxRetain(long *context, int device) { *context = 100 + device; return 0; }
int cuDevicePrimaryCtxRelease(int device) { return 0; }
int cuCtxGetCurrent(long *context) { *context = stack[depth]; return 0; }
int cuCtxSetCurrent(long context) { depth += !depth; stack[depth] = context; return 0; }
int cuCtxPushCurrent(long context) { stack[++depth] = context; return 0; }
int cuCtxPopCurrent(long *context) { if (!depth) return 201; if (context) *context = stack[depth]; depth--; return 0; }
int cuCtxGetDevice(int *device) { *device = stack[depth] - 100; return stack[depth] ? 0 : 201; }
int cuStreamGetCtx(handle stream, long *context) { return cuCtxGetCurrent(context); }
int cuMemGetInfo(size_t *spare, size_t *total) { *spare = *total = 1ul << 34; return 0; }
int cuPointerGetAttribute(size_t *value, int what, size_t pointer) { *value = pointer; return 0; }
int cuLibraryLoadData(handle *library, const void *code) { *library = strdup(""); return memcmp(code, "\177ELF", 4) ? 200 : 0; }
int cuLibraryGetKernel(handle *kernel, handle library, const char *name) { *kernel = strdup(name); return 0; }
int cuLibraryUnload(handle library) { return 0; }
int cuKernelGetAttribute(int *value, int what, handle kernel, int device) { *value = what ? 0 : 1024; return 0; }

int cuLaunchKernelEx(const config *how, const char *kernel, void **arguments, void **extra) {
    launch_hook(stack[depth] - 100, kernel, how->grid[0], how->block[0], how->stream, arguments);
    return 0;
}

static int unsupported(void) { return 801; }

int cuGetProcAddress_v2(const char *name, void **function, int version, unsigned long flags, int *status) {
    Dl_info own;
    dladdr(unsupported, &own);
    void *found = dlsym(dlopen(own.dli_fname, RTLD_NOW), name);
    *function = found ? found : (void *)unsupported;
    if (status) *status = 0;
    return 0;
}
