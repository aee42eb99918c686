#pragma once

#include <atomic>
#include <mutex>

#include "io/async/async_mutex.h"
#include "io/async/background_job.h"
#include "io/async/range_lock.h"
#include "io/base/host_range.h"
#include "io/base/unique_fd.h"
#include "io/local/page_cached_file.h"
#include "io/local/page_residency.h"
#include "io/local/read_backlog.h"
#include "io/local/storage_traits.h"
#include "io/local/write_behind.h"

namespace diskport {

// A regular file or block device. Cached data on local storage is read directly on the loop, and
// every call that may wait goes to the I/O engine or to a thread. The constructor and destructor
// may block. A descriptor with O_DIRECT needs an AlignedFile around this.
class HostFile final : public PageCachedFile {
 public:
  enum class Syncs : uint8_t {
    kHonoured,
    // This is for a process that was handed the descriptor, and may not open the file itself. It
    // must give up at any failure, since that may be the only report of a failed write-back.
    kHonouredWithoutReopening,
    kIgnored,
  };

  HostFile(UniqueFd fd, std::string name, Syncs syncs = Syncs::kHonoured);

  int fd() const { return fd_.get(); }
  // Makes the file keep up with another program that writes to it. size() then covers whatever the
  // data that has been read may point to.
  // REQUIRES: the file is not in use yet.
  void expect_other_writer() { has_other_writer_ = true; }

  const std::string& name() const override { return name_; }
  uint64_t size() const override { return size_; }
  Task<size_t> read_some(HostOffset offset, Bytes into) override;
  Task<FileExtent> extent_at(HostOffset offset, uint64_t length) override;
  Task<> prefetch(HostOffset offset, uint64_t length) override;
  Task<bool> try_splice(HostOffset offset, uint64_t length, Pipe& pipe) override;
  Task<bool> try_detach_spliced(HostOffset offset, uint64_t length) override;
  bool promise_to_detach() override;
  Task<> write(HostOffset offset, ConstBytes data) override;
  bool is_resizable() const override { return !storage_.is_device; }
  Task<> resize(uint64_t size, AllocationMode allocation_mode) override;
  Task<> sync(SyncSite site) override;

 private:
  struct KnownExtent {
    HostOffset begin;
    HostOffset end;
    bool is_hole = false;
  };

  uint64_t clearing_unit() const override { return storage_.clearing_unit; }
  bool needs_write_back(Clearing how) const override;
  Task<> write_back(HostOffset offset, uint64_t length) override;
  Task<bool> clear(Clearing how, HostOffset offset, uint64_t length) override;

  WorkerPool& threads() const;
  IoEngine& thread_engine() const;
  IoEngine& engine() const;
  bool may_change() const { return is_writable_ || has_other_writer_; }
  bool may_read_on_loop() const { return storage_.is_local && !backlog_.is_long(); }
  Task<size_t> read_uncached(HostOffset offset, Bytes into);
  bool may_read_cached() const;
  bool is_cached(HostOffset offset) const;
  bool can_detach_spliced();
  KnownExtent seek_extent(HostOffset offset) const;
  bool may_write_behind() const;
  int sync_range_now(HostRange range, unsigned flags);
  Task<int> sync_range(HostRange range, unsigned flags);
  Task<int> unreported_error();
  Task<bool> try_fallocate(int mode, HostOffset offset, uint64_t length);
  Task<bool> try_discard_blocks(HostOffset offset, uint64_t length);
  Task<> truncate(uint64_t size);
  Task<> notice_growth();
  Task<> require_device_size(uint64_t size);

  const UniqueFd fd_;
  const std::string name_;
  const Syncs syncs_;
  const StorageTraits storage_;
  ReadBacklog& backlog_ = ReadBacklog::of(storage_.id);
  PageResidency residency_{fd_.get()};
  WriteBehind write_behind_;
  bool is_direct_ = false;
  bool is_writable_ = false;
  bool has_other_writer_ = false;
  std::atomic<uint64_t> size_ = 0;
  std::atomic<bool> has_nowait_ = true;  // until the file system refuses RWF_NOWAIT
  std::atomic<bool> has_promised_to_detach_ = false;

  // The system reports a lost write to only one sync, so a concurrent one could wrongly succeed.
  // Syncs therefore take turns under sync_mutex_, which also guards sync_error_.
  AsyncMutex sync_mutex_;
  int sync_error_ = 0;
  // The same file, opened a second time and used only to check for errors. Linux reports a failed
  // write-back once to each open file. On fd_, a call other than the sync can consume that report:
  // write_back(), or on NFS any write.
  UniqueFd error_check_fd_;
  // Each sync_range() holds a shared claim on this until it has stored its error.
  RangeLock write_backs_;
  std::atomic<int> write_back_error_ = 0;

  // The last result of seek_extent(), guarded by known_extent_mutex_. Stale "data" is harmless, but
  // a stale "hole" would hide data, so holes are remembered only for files that nobody writes.
  std::mutex known_extent_mutex_;
  KnownExtent known_extent_;

  BackgroundJob writing_behind_;  // It is last, since its job uses the other fields.
};

}  // namespace diskport
