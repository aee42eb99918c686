#pragma once

#include <atomic>

#include "formats/block/block_status.h"
#include "formats/block/change_order.h"
#include "formats/block/copy_on_write.h"
#include "formats/block/frozen_view.h"
#include "formats/block/group_commit.h"
#include "formats/block/read_result.h"
#include "formats/block/zeroing.h"
#include "io/async/range_lock.h"

namespace diskport {

// Learns of each change of a disk after it has been made or has failed, and before it is answered.
class ChangeFollower {
 public:
  virtual ~ChangeFollower() = default;

  // It may read the disk, and never fails.
  virtual Task<> follow(GuestOffset offset, uint64_t length) = 0;
};

// A backing chain made safe for any number of requests from any event loop.
//
// On a writable disk each request holds the clusters that it touches: shared to read or overwrite
// them, exclusively to remap them. So once a cluster has been unmapped, no request is still using
// its old storage.
//
// Changes and flushes also pass a gate. While hold() keeps that closed, the disk can be frozen, or
// given another top layer.
//
// REQUIRES: no range is empty. For a change, is_writable() is true and the range is within size().
// A read may go past the end, where it finds zeros.
class Disk {
 public:
  // Only a disk that can be held pays for locks. A snapshot of a writable image needs them too.
  enum class Holding : uint8_t { kIfWritable, kAlways };
  enum class Requests : uint8_t { kChanges, kAll };

  // Requests wait for as long as this exists.
  struct Hold {
    std::unique_ptr<RangeLock::Claim> gate;
    std::unique_ptr<RangeLock::Claim> clusters;
  };

  explicit Disk(BackingChain chain, Holding holding = Holding::kIfWritable);

  const std::string& name() const { return name_; }
  uint64_t size() const { return size_; }
  // REQUIRES: the chain is not replaced while it is used.
  const BackingChain& chain() const { return chain_; }
  bool is_writable() const { return is_writable_; }
  // That of the top layer, if it is writable.
  uint64_t cluster_size() const { return cluster_size_; }

  Task<> read(GuestOffset offset, Bytes into);
  Task<> gather(GuestOffset offset, uint64_t length, ReadResult& result);
  // Describes the range from its start in 1 to `max_entries` entries, which may cover less than
  // all.
  Task<std::vector<BlockStatus>> status(GuestOffset offset, uint64_t length, size_t max_entries);
  Task<> prefetch(GuestOffset offset, uint64_t length);

  // Changes that overlap in time and place take effect in any order, unless they go through this.
  ChangeOrder& change_order() { return change_order_; }
  Task<> write(GuestOffset offset, ConstBytes data);
  // REQUIRES: the top layer has a compressor, and the clusters are in order.
  Task<> write_compressed(std::span<const CompressedCluster> clusters);
  Task<> zero(GuestOffset offset, uint64_t length, ZeroMode mode);
  // Fails with SlowZeroing and changes nothing if zero() would be no faster than write(). Otherwise
  // it may have zeroed some of the range, and the caller goes on to zero all of it.
  Task<> require_fast_zero(GuestOffset offset, uint64_t length, ZeroMode mode);
  // Afterwards each byte reads as zero or as before, as far as File::discard() promises that.
  Task<> trim(GuestOffset offset, uint64_t length) { return zero(offset, length, ZeroMode::kTrim); }
  // Stores the content wherever the top layer has nothing. That counts as no change.
  // REQUIRES: it is what the backing files show, and consists of whole clusters up to size().
  Task<> backfill(GuestOffset offset, Content content);
  // See LayerWriter::store_unlinked().
  Task<HostRange> store_unlinked(GuestOffset offset, ConstBytes clusters);
  // Makes every finished change durable. Concurrent calls share their syncs.
  Task<> flush();

  // Whether changes to the tables are waiting for a flush.
  // REQUIRES: the chain is not being replaced.
  bool has_uncommitted_changes() const {
    return is_writable() && writer_->has_uncommitted_changes();
  }
  // Fails if the top layer is known to be damaged.
  // REQUIRES: the disk is writable, and the chain is not being replaced.
  void require_undamaged() const;
  // Grows whenever a change begins, so that a caller can tell whether the disk has been idle.
  uint64_t change_count() const { return change_count_; }
  void count_as_changed() { ++change_count_; }
  // Flushes and marks the image clean if it needs that. The disk stays open for more changes.
  Task<> mark_clean();
  // Flushes and marks the image clean.
  // REQUIRES: no request is in flight, and none follows unless the chain is replaced.
  Task<> close();

  // Waits for the requests in flight, and keeps later ones waiting.
  Task<Hold> hold(Requests requests);
  // REQUIRES, for the next two: the changes are held.
  void add_view(const std::shared_ptr<FrozenView>& view) { views_.add(view); }
  void set_follower(const std::shared_ptr<ChangeFollower>& follower) { follower_ = follower; }

  // REQUIRES, for the next four: all requests are held.

  // Does what mark_clean() does.
  Task<> mark_clean_while_held();
  // REQUIRES: the disk has been closed, and the chain is as writable as before. If it is smaller,
  // no request is waiting.
  void replace_chain(BackingChain chain);
  // REQUIRES: both are writable. The other is at least as large, has been flushed, and is not in
  // use.
  void trade_chains(Disk& other);
  // Makes every later request fail. The disk then counts as closed.
  void fail_with(const Error& cause);

 private:
  bool may_change(GuestOffset offset, uint64_t length) const;
  Task<> holding(GuestOffset offset, uint64_t length, RangeLock::Mode mode, Task<> work);
  Task<> reading(GuestOffset offset, uint64_t length, Task<> work);
  Task<> remapping(GuestOffset offset, uint64_t length, Task<> work);
  Task<> begin_change(GuestOffset offset, uint64_t length);
  Task<> commit() { return commits_.flush(*writer_); }
  template <typename Attempt>
  Task<> change(GuestOffset offset, uint64_t length, Attempt attempt);
  Task<> tell_follower(GuestOffset offset, uint64_t length) const;
  Task<> store_aside(GuestOffset offset, uint64_t length, Task<> work);
  Task<> backfill_held(GuestOffset offset, Content content);
  Task<> write_compressed_once(GuestOffset offset, uint64_t length,
                               std::span<const CompressedCluster> clusters);
  Task<> zero_once(GuestOffset offset, uint64_t length, ZeroMode mode);
  Task<> write_once(GuestOffset offset, ConstBytes data);
  Task<> zero_in_steps(GuestOffset offset, uint64_t length, ZeroMode mode);
  Task<> try_fast_zero(FastZeroTrial trial);

  // These change only while requests are held.
  BackingChain chain_;
  LayerWriter* writer_;
  std::atomic<uint64_t> size_;
  std::exception_ptr failure_;
  std::atomic<uint64_t> cluster_size_;
  FrozenViews views_;
  std::weak_ptr<ChangeFollower> follower_;

  const std::string name_;
  const bool is_writable_;
  const bool locks_reads_;
  ChangeOrder change_order_;
  RangeLock gate_;  // It is passed before clusters_ are claimed, and never twice.
  RangeLock clusters_;
  std::atomic<uint64_t> change_count_ = 0;

  GroupCommit commits_;  // It is paused after clusters_ are claimed, never before.
};

}  // namespace diskport
