#pragma once

#include <array>
#include <map>
#include <memory>
#include <mutex>
#include <string>

#include "io/base/error.h"
#include "io/base/offset.h"

namespace diskport {

// Records which ranges of a disk have changed, with one bit for each `granularity` bytes. The bits
// are kept in chunks, and a chunk with no bit set takes no memory. Thread-safe.
class DirtyBitmap {
 public:
  struct Extent {
    uint64_t length = 0;
    bool is_dirty = false;
  };

  DirtyBitmap(uint64_t disk_size, uint64_t granularity)
      : disk_size_(disk_size), granularity_(granularity) {}

  uint64_t granularity() const { return granularity_; }

  // Sets the bits that the range touches. Bytes past the end of the disk are ignored.
  void mark(GuestOffset offset, uint64_t length);
  // Returns the extent at `offset`, of 1 to `length` bytes.
  // REQUIRES: length > 0.
  Extent extent_at(GuestOffset offset, uint64_t length) const;

  // These two use the stored form of the bitmap, in which the lowest bit of each byte comes first.
  // `position` counts bytes of that form.
  // REQUIRES: `position` and the size of `bits` are multiples of 512.

  // Fills in bits of a new bitmap. They do not count as changed.
  void load(uint64_t position, ConstBytes bits);
  // If mark() has ever changed a bit in this range, fills `bits` and returns true.
  bool copy_if_changed(uint64_t position, Bytes bits) const;

 private:
  static constexpr uint64_t kChunkSize = 512;
  static constexpr uint64_t kChunkBits = 8 * kChunkSize;

  struct Chunk {
    std::array<uint8_t, kChunkSize> bits{};
    bool has_changed = false;  // mark() has set a bit that was clear.
  };

  const uint64_t disk_size_;
  const uint64_t granularity_;
  mutable std::mutex mutex_;
  std::map<uint64_t, Chunk> chunks_;  // By chunk number. Guarded by mutex_.
};

using Bitmaps = std::map<std::string, std::shared_ptr<const DirtyBitmap>>;

// An image has no bitmap of the name that was asked for.
struct MissingBitmap : ErrorWithCode<ENOENT> {
  using ErrorWithCode::ErrorWithCode;
};

[[noreturn]] void fail_for_missing_bitmap(const std::string& file, const std::string& bitmap);
[[noreturn]] void fail_for_inconsistent_bitmap(const std::string& file, const std::string& bitmap);

}  // namespace diskport
