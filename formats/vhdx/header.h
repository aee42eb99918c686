// A VHDX starts with two headers and two region tables. The current header locates the log, and the
// region table locates the metadata and the block allocation table (BAT).
#pragma once

#include "formats/driver/driver.h"
#include "formats/driver/guid.h"

namespace diskport::vhdx {

inline constexpr std::string_view kFileSignature = "vhdxfile";
// The headers take this much, and everything else is aligned to it.
inline constexpr uint64_t kAlignment = kMiB;

struct Header {
  std::array<uint8_t, 4> signature;
  Le32 checksum;
  Le64 sequence_number;
  Guid file_write_guid;
  Guid data_write_guid;  // It changes with the disk's content, and is the ID that a child records.
  Guid log_guid;         // Only log entries that bear it are replayed.
  Le16 log_version;
  Le16 version;
  Le32 log_length;
  Le64 log_offset;
};
static_assert(sizeof(Header) == 80);

// Whether a structure starts with `signature` and with the CRC-32C of all its bytes.
bool is_sealed(ByteVector structure, std::string_view signature);

// Returns the newer of the intact headers, or fails.
Task<Header> read_header(File& file);

}  // namespace diskport::vhdx
