#pragma once

#include "formats/block/layer.h"
#include "io/base/error.h"
#include "io/base/host_range.h"

namespace diskport {

// Space that has been set aside for a range of the disk and that nothing points to yet.
struct Allocation {
  GuestOffset guest;
  uint64_t length = 0;
  File* file = nullptr;
  HostOffset host{};
  const DataCipher* cipher = nullptr;
  bool is_new = true;         // False if the space is in a cluster that the range already owns.
  bool is_reclaimed = false;  // The range owned this space until a trim that is not committed yet.
  bool is_zeroed = false;     // The space is known to read as zeros.
  // An entry may reach the file before its data if a crash then shows what the disk had: zeros. For
  // that, all of these have to hold.
  bool is_prepared = false;        // Its zeros, and the record that it is in use, are durable.
  bool may_be_over_zeros = false;  // The allocator wants to know the next.
  bool is_over_zeros = false;      // The disk reads as zeros in the range. Its filler sets this.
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

  // Finds space for a prefix of the range. The allocation may begin before the range and end after
  // it. The caller must fill all of it, and then link or abandon it.
  // REQUIRES: the start of the range is not overwritable.
  virtual Task<Allocation> allocate(GuestOffset offset, uint64_t length) = 0;
  // Makes reads go to the allocation. Changes nothing if it throws.
  virtual Task<> link(const Allocation& allocation) = 0;
  // Gives back an allocation that has not been linked.
  virtual Task<> abandon(const Allocation& allocation) = 0;
  // Makes a prefix of the range read as zeros by changing only metadata, and returns its length.
  // REQUIRES: the range is within one extent, and consists of whole zero_unit()s. The last unit of
  // the disk may be partial.
  virtual Task<uint64_t> mark_zeros(GuestOffset offset, uint64_t length, ZeroMode mode) = 0;
};

struct CompressedCluster {
  GuestOffset offset;
  ByteVector bytes;
};

// Stores whole clusters compressed. It is for filling an image that nobody is serving.
class ClusterCompressor {
 public:
  virtual ~ClusterCompressor() = default;

  // Returns no bytes if compressing saves none. It keeps a core busy. Thread-safe.
  virtual ByteVector compress(ConstBytes cluster) const = 0;
  // A failure may leak space.
  // REQUIRES: the clusters are held exclusively, and are neither read nor changed again before the
  // image is closed.
  virtual Task<> store(std::span<const CompressedCluster> clusters) = 0;
};

enum class NextCommit : uint8_t { kNone, kBegin };

// The metadata side of writing to a layer. Disk moves the bytes.
// REQUIRES: calls of commit_round(), mark_clean() and close() never overlap.
class LayerWriter {
 public:
  virtual ~LayerWriter() = default;

  // Returns null if the whole layer is overwritable and zero_unit() is always 0, as in a raw image.
  virtual ClusterAllocator* allocator() { return nullptr; }
  // Returns null if the image cannot have compressed clusters.
  virtual ClusterCompressor* compressor() { return nullptr; }

  // Stores a prefix of these whole clusters where no table points yet, and returns where. They are
  // leaked unless SnapshotEditor::fill() links them.
  // REQUIRES: the image can have snapshots.
  virtual Task<HostRange> store_unlinked(GuestOffset /*offset*/, ConstBytes /*clusters*/) {
    fail(ENOTSUP, "the format has no snapshots");
  }

  // The unit of allocation, and so of locking.
  virtual uint64_t cluster_size() const = 0;
  // A write that covers only some of such a unit rewrites all of it, as with encrypted sectors.
  virtual uint64_t write_unit() const { return 1; }
  // Returns the unit in which mark_zeros() can zero this extent, or 0 if zeros have to be stored.
  virtual uint64_t zero_unit(const Extent& extent, ZeroMode mode) const = 0;

  // Must be called before a range is changed, so that dirty bitmaps record it. Throws if the image
  // refuses changes. With a length of 0 it does only that.
  virtual void begin_change(GuestOffset offset, uint64_t length) = 0;
  // Comes before a change that may be refused. The range counts as dirty only if the process dies.
  virtual void begin_trial(GuestOffset /*offset*/, uint64_t /*length*/) {}
  // Whether begin_change() would refuse, because the image is damaged.
  virtual bool has_found_damage() const { return false; }
  // Throws if overwriting this extent would destroy metadata.
  virtual void check_overwrite(const Extent& extent) = 0;

  // Whether to commit before the next change, because many changes are held in memory, or because
  // damage or the bits that begin_change() has set have to be recorded in the image.
  virtual bool wants_commit() const = 0;
  // Whether changes to the tables are in memory and not in the file.
  virtual bool has_uncommitted_changes() const { return false; }
  // Whether those would be lost with this process, so that no change may be answered before a
  // commit.
  virtual bool has_changes_at_risk() const { return false; }
  // A commit makes every finished change durable, in an order that no crash can turn into damage.
  // It takes one or two rounds, each of which ends with a sync. A round completes the commit that
  // is under way, if there is one, and with kBegin it is also the first round of the next.
  // Returns whether no commit is under way afterwards. A round that throws may be repeated.
  virtual Task<bool> commit_round(NextCommit next) = 0;
  // Returns an offset in the file before which it knows of no free space.
  virtual HostOffset first_free_offset() const { return HostOffset(0); }
  // Returns how many commits have freed storage.
  virtual uint64_t release_count() const { return 0; }
  // Whether the file needs mark_clean() to be as a clean close would leave it.
  virtual bool needs_mark_clean() const = 0;
  // Commits and marks the image clean.
  // REQUIRES: no cluster is held exclusively until it returns.
  virtual Task<> mark_clean() = 0;
  // Like mark_clean(), and also stores what the format writes only on closing.
  // REQUIRES: no change is in flight, and none follows.
  virtual Task<> close() { return mark_clean(); }

 protected:
  Task<> commit() {
    const bool is_complete = co_await commit_round(NextCommit::kBegin);
    if (!is_complete) co_await commit_round(NextCommit::kNone);
  }
};

}  // namespace diskport
