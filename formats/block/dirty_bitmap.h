#pragma once

#include <array>
#include <map>
#include <memory>
#include <mutex>
#include <string>

#include "io/base/error.h"
#include "io/base/offset.h"

namespace diskport {

// Which parts of a disk have changed. Segments with no change take no memory. Thread-safe.
class DirtyBitmap {
 public:
  struct Extent {
    uint64_t length = 0;
    bool is_dirty = false;
  };

  DirtyBitmap(uint64_t disk_size, uint64_t granularity)
      : disk_size_(disk_size), granularity_(granularity) {}

  // What lies past the end of the disk is ignored.
  void mark(GuestOffset offset, uint64_t length);
  // The extent at `offset`, of 1 to `length` bytes.
  Extent extent_at(GuestOffset offset, uint64_t length) const;

  // The bits as bytes, the lowest bit first. Positions and sizes are multiples of 512.
  void load(uint64_t position, ConstBytes bits);
  // Returns whether mark() has changed any of them.
  bool copy_if_changed(uint64_t position, Bytes bits) const;

 private:
  static constexpr uint64_t kChunkSize = 512;
  static constexpr uint64_t kChunkBits = 8 * kChunkSize;

  struct Chunk {
    std::array<uint8_t, kChunkSize> bits{};
    bool has_changed = false;
  };

  const uint64_t disk_size_;
  const uint64_t granularity_;
  mutable std::mutex mutex_;
  std::map<uint64_t, Chunk> chunks_;
};

using Bitmaps = std::map<std::string, std::shared_ptr<const DirtyBitmap>>;

// An image has no bitmap of the name that was asked for.
struct MissingBitmap : ErrorWithCode<ENOENT> {
  using ErrorWithCode::ErrorWithCode;
};

[[noreturn]] void fail_for_missing_bitmap(const std::string& file, const std::string& bitmap);
[[noreturn]] void fail_for_inconsistent_bitmap(const std::string& file, const std::string& bitmap);

}  // namespace diskport
