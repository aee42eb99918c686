#pragma once

#include "io/base/host_range.h"
#include "io/file/file.h"

namespace diskport {

// What an NBD server has said about its export.
struct UpstreamExport {
  uint64_t size = 0;
  uint64_t min_block = 1;
  uint64_t max_payload = 0;
  bool is_read_only = false;
  bool can_flush = false;
  bool can_trim = false;
  bool can_zero = false;
  bool can_fast_zero = false;
  bool has_block_status = false;

  bool operator==(const UpstreamExport&) const = default;
};

// A request to an NBD server, and its result.
struct UpstreamCommand {
  enum Type : uint8_t { kRead, kBlockStatus, kWrite, kZero, kTrim, kFlush };

  bool is_change() const { return type == kWrite || type == kZero || type == kTrim; }

  Type type = kRead;
  HostRange range{};
  Bytes into{};       // for kRead
  ConstBytes data{};  // for kWrite
  uint32_t flags = 0;

  int error = 0;        // The server's answer.
  FileExtent extent{};  // for kBlockStatus
};

}  // namespace diskport
