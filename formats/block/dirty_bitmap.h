#pragma once

#include <array>
#include <atomic>
#include <functional>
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
  static constexpr uint64_t kChunkSize = 512;

  struct Extent {
    uint64_t length = 0;
    bool is_dirty = false;
  };

  DirtyBitmap(uint64_t disk_size, uint64_t granularity)
      : disk_size_(disk_size), granularity_(granularity) {}

  // Returns a bitmap in which every byte of any disk is dirty.
  static std::shared_ptr<DirtyBitmap> all_dirty();
  // Returns the bits as they are now.
  std::shared_ptr<const DirtyBitmap> copy() const;
  // Has extent_at() answer from another bitmap from now on, once the image has been opened again.
  void hand_over_to(std::shared_ptr<const DirtyBitmap> successor);

  uint64_t granularity() const { return granularity_; }
  // Grows whenever a bit that was clear is set, except by load().
  uint64_t version() const { return version_; }

  // From now on, mark() keeps a copy of each chunk that it touches, in the kChunkSize bytes that
  // `place_for` returns for the chunk's number.
  // REQUIRES: no other thread is using the bitmap.
  void mirror_to(std::function<Bytes(uint64_t)> place_for) { place_for_ = std::move(place_for); }

  // Sets the bits that the range touches. Bytes past the end of the disk are ignored.
  void mark(GuestOffset offset, uint64_t length);
  // Returns the extent at `offset`, of 1 to `length` bytes.
  // REQUIRES: length > 0.
  Extent extent_at(GuestOffset offset, uint64_t length) const;

  // These three use the stored form of the bitmap, in which the lowest bit of each byte comes
  // first. `position` counts bytes of that form. REQUIRES: `position` and the size of `bits` are
  // multiples of kChunkSize.

  // Fills in bits of a new bitmap. They do not count as changed.
  void load(uint64_t position, ConstBytes bits);
  // Sets the bits that are set in one chunk of `bits`, as mark() would.
  void merge_chunk(uint64_t position, ConstBytes bits);
  // If a bit in this range has changed since that version(), fills `bits` and returns true.
  bool copy_if_changed(uint64_t position, Bytes bits, uint64_t since) const;

 private:
  static constexpr uint64_t kChunkBits = 8 * kChunkSize;

  struct Chunk {
    std::array<uint8_t, kChunkSize> bits{};
    uint64_t version = 0;  // That of the bitmap after the last change in this chunk.
    Bytes mirror;
  };

  // REQUIRES: mutex_ is held.
  Extent own_extent_at(GuestOffset offset, uint64_t length) const;

  const uint64_t disk_size_;
  const uint64_t granularity_;
  bool is_all_dirty_ = false;
  std::function<Bytes(uint64_t)> place_for_;
  std::atomic<uint64_t> version_ = 0;  // It changes under mutex_.
  mutable std::mutex mutex_;           // Guards the fields below.
  std::map<uint64_t, Chunk> chunks_;   // By chunk number.
  std::shared_ptr<const DirtyBitmap> successor_;
};

using Bitmaps = std::map<std::string, std::shared_ptr<DirtyBitmap>>;

// The bitmaps that backups rely on have names that start with this.
inline constexpr std::string_view kBackupBitmapPrefix = "diskport-backup-";

// An image has no bitmap of the name that was asked for.
struct MissingBitmap : ErrorWithCode<ENOENT> {
  using ErrorWithCode::ErrorWithCode;
};

[[noreturn]] void fail_for_missing_bitmap(const std::string& file, const std::string& bitmap);
[[noreturn]] void fail_for_inconsistent_bitmap(const std::string& file, const std::string& bitmap);

}  // namespace diskport
