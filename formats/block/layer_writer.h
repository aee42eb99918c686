#pragma once

#include "formats/block/layer.h"

namespace diskport {

// Space that has been set aside for a range of the disk and that nothing points to yet.
struct Allocation {
  GuestOffset guest;
  uint64_t length = 0;
  File* file = nullptr;
  HostOffset host{};
  const DataCipher* cipher = nullptr;
  bool is_new = true;         // false for more of a cluster that the range has already
  bool is_reclaimed = false;  // the range had this space until a trim that is not committed yet
  bool is_zeroed = false;     // it reads as zeros
};

// What zeroing a range does to its storage.
enum class ZeroMode : uint8_t {
  kAllocate,  // All of the range has storage afterwards, as NBD_CMD_FLAG_NO_HOLE demands.
  kKeep,      // It keeps the storage that it has.
  kUnmap,     // Storage is freed where that is possible.
  kTrim,      // The same, but bytes that are costly to zero stay as they are.
};

constexpr bool frees_storage(ZeroMode mode) { return mode >= ZeroMode::kUnmap; }

// Changes where a layer's ranges are stored.
// REQUIRES: the caller of any method holds every cluster of its range exclusively.
class ClusterAllocator {
 public:
  virtual ~ClusterAllocator() = default;

  // Finds space for a leading part of a range whose start is not overwritable. The allocation may
  // begin earlier and end later; the caller fills all of it, then links or abandons it.
  virtual Task<Allocation> allocate(GuestOffset offset, uint64_t length) = 0;
  // Makes reads go to the allocation. Changes nothing if it throws.
  virtual Task<> link(const Allocation& allocation) = 0;
  virtual Task<> abandon(const Allocation& allocation) = 0;
  // Makes a leading part of the range read as zeros by metadata alone, and returns its length.
  // REQUIRES: the range lies within one extent, and is whole zero_unit()s or ends with the disk.
  virtual Task<uint64_t> mark_zeros(GuestOffset offset, uint64_t length, ZeroMode mode) = 0;
};

// The metadata side of writing to a layer. Disk moves the bytes.
// REQUIRES: calls of commit(), mark_clean() and close() never overlap.
class LayerWriter {
 public:
  virtual ~LayerWriter() = default;

  // Null if all of the layer is overwritable and zero_unit() is always 0, as with a raw disk.
  virtual ClusterAllocator* allocator() { return nullptr; }

  // The unit of allocation, and so of locking.
  virtual uint64_t cluster_size() const = 0;
  // Overwriting less than this changes its neighbours' stored bytes too, as with encryption.
  virtual uint64_t write_unit() const { return 1; }
  // The unit in which mark_zeros() takes such an extent, or 0 if its zeros have to be stored.
  virtual uint64_t zero_unit(const Extent& extent, ZeroMode mode) const = 0;

  // Announces any change to a range. Throws if the image takes none.
  virtual void begin_change(GuestOffset offset, uint64_t length) = 0;
  // Throws if overwriting this extent would destroy metadata.
  virtual void check_overwrite(const Extent& extent) = 0;

  // Whether enough has piled up in memory that commit() should not wait for a flush.
  virtual bool wants_commit() const = 0;
  // Makes every finished change durable, in an order that no crash can turn into damage.
  virtual Task<> commit() = 0;
  // Counts the commits that have released storage.
  virtual uint64_t release_count() const { return 0; }
  // Whether the file needs mark_clean() to be as a clean close would leave it.
  virtual bool needs_mark_clean() const = 0;
  // Commits and marks the image clean. No cluster is held exclusively meanwhile.
  virtual Task<> mark_clean() = 0;
  // The last call.
  virtual Task<> close() { return mark_clean(); }
};

}  // namespace diskport
