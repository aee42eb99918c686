// The header at the start of an index. It is written last, and marks the index as complete.
#pragma once

#include <array>
#include <optional>

#include "io/index/index_file.h"

namespace diskport {

// Increase this with any change to what an index holds, or to what a scan finds in an archive.
// An index of any other version is rebuilt.
inline constexpr uint32_t kIndexVersion = 4;
// A larger index has no checksum over all of it.
inline constexpr uint64_t kMaxSizeToVerify = 1 * kGiB;

// The state of the archive when it was indexed. If any field differs now, it may have changed.
// An index beside the archive knows nothing of times, and has hashes of the content in their place.
struct ArchiveStamp {
  Le64 size{};
  Le64 modified{};    // FileStamp::content_version
  Le64 changed{};     // FileStamp::metadata_version
  Le32 sample_crc{};  // of its first and last bytes, for file systems with coarse times
};

struct IndexHeader {
  std::array<uint8_t, 16> magic{};
  Le32 version{};
  ArchiveStamp stamp;
  BlobRef archive_path;
  BlobRef root;  // the summary from which all other blobs are reached
  Le64 file_size{};
  Le32 body_crc{};
  Le32 header_crc{};  // of the fields before it
};
static_assert(sizeof(IndexHeader) == 104);

// Fills in the magic, version, size and checksums of `header`, and writes it.
// REQUIRES: all blobs have been written, starting after the header.
Task<> write_index_header(File& file, IndexHeader header);

// Writes a header that is complete but for its own checksum.
Task<> rewrite_index_header(File& file, IndexHeader header);

// Returns nothing unless the file starts with a valid header of a version that is still used.
Task<std::optional<IndexHeader>> read_index_header(File& file);

// Checks the file's size and checksum against `header`. The checksum of a file over `max_size` is
// skipped, which is safe because each blob is also checked when it is used.
// REQUIRES: `max_size` is at most kMaxSizeToVerify.
Task<bool> is_index_intact(File& file, const IndexHeader& header,
                           uint64_t max_size = kMaxSizeToVerify);

}  // namespace diskport
