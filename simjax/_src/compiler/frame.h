// All that the runtime reads and writes of XLA's records. They are those of its public interface
// for foreign functions, whose header comes with jaxlib.

#include "xla/ffi/api/c_api.h"

// The place of each field that is used below. A test compares these, as they were when runtime.ll
// was made, with those of the installed jaxlib.
const uint64_t frame_layout[] = {
    offsetof(XLA_FFI_CallFrame, extension_start),
    offsetof(XLA_FFI_CallFrame, api),
    offsetof(XLA_FFI_CallFrame, ctx),
    offsetof(XLA_FFI_CallFrame, args.size),
    offsetof(XLA_FFI_CallFrame, args.args),
    offsetof(XLA_FFI_CallFrame, rets.size),
    offsetof(XLA_FFI_CallFrame, rets.rets),
    offsetof(XLA_FFI_CallFrame, attrs.attrs),
    offsetof(XLA_FFI_Buffer, data),
    offsetof(XLA_FFI_Scalar, value),
    offsetof(XLA_FFI_Metadata_Extension, extension_base.type),
    offsetof(XLA_FFI_Metadata_Extension, metadata),
    offsetof(XLA_FFI_Metadata, api_version.major_version),
    offsetof(XLA_FFI_Metadata, api_version.minor_version),
    offsetof(XLA_FFI_Metadata, traits),
    offsetof(XLA_FFI_Api, XLA_FFI_Error_Create),
    offsetof(XLA_FFI_Api, XLA_FFI_Stream_Get),
    offsetof(XLA_FFI_Api, XLA_FFI_DeviceOrdinal_Get),
    offsetof(struct XLA_FFI_Error_Create_Args, message),
    offsetof(struct XLA_FFI_Error_Create_Args, errc),
    offsetof(struct XLA_FFI_Stream_Get_Args, stream),
    offsetof(struct XLA_FFI_DeviceOrdinal_Get_Args, device_ordinal),
    XLA_FFI_Extension_Metadata,
    XLA_FFI_HANDLER_TRAITS_COMMAND_BUFFER_COMPATIBLE,
    XLA_FFI_API_MAJOR,
};

int32_t frame_version[2] = {XLA_FFI_API_MAJOR, XLA_FFI_API_MINOR};

// Whether XLA only asks what the handler is. It is then told.
static inline int answered_query(XLA_FFI_CallFrame *frame, XLA_FFI_Handler_Traits traits) {
  XLA_FFI_Metadata_Extension *query = (XLA_FFI_Metadata_Extension *)frame->extension_start;
  if (!query || query->extension_base.type != XLA_FFI_Extension_Metadata) return 0;
  query->metadata->api_version.major_version = frame_version[0];
  query->metadata->api_version.minor_version = frame_version[1];
  query->metadata->traits = traits;
  return 1;
}

static inline int64_t array_count(XLA_FFI_CallFrame *frame) {
  return frame->args.size + frame->rets.size;
}

// Where the address of an array is held. The results follow the operands.
static inline void **array_address(XLA_FFI_CallFrame *frame, int64_t place) {
  int64_t operands = frame->args.size;
  void *buffer = place < operands ? frame->args.args[place] : frame->rets.rets[place - operands];
  return &((XLA_FFI_Buffer *)buffer)->data;
}

// An attribute of 64 bits. XLA sorts them by their names.
static inline uint64_t attribute(XLA_FFI_CallFrame *frame, int place) {
  return *(uint64_t *)((XLA_FFI_Scalar *)frame->attrs.attrs[place])->value;
}

static inline XLA_FFI_Error *error(XLA_FFI_CallFrame *frame, const char *message) {
  struct XLA_FFI_Error_Create_Args request = {sizeof request, 0, message,
                                              XLA_FFI_Error_Code_ABORTED};
  return frame->api->XLA_FFI_Error_Create(&request);
}

static inline XLA_FFI_Error *find_stream(XLA_FFI_CallFrame *frame, void **stream, int32_t *device) {
  struct XLA_FFI_Stream_Get_Args for_stream = {sizeof for_stream, 0, frame->ctx, 0};
  struct XLA_FFI_DeviceOrdinal_Get_Args for_device = {sizeof for_device, 0, frame->ctx, 0};
  XLA_FFI_Error *failure = frame->api->XLA_FFI_Stream_Get(&for_stream);
  if (!failure) failure = frame->api->XLA_FFI_DeviceOrdinal_Get(&for_device);
  *stream = for_stream.stream;
  *device = for_device.device_ordinal;
  return failure;
}
