#include "io/local/host_file.h"

#include <fcntl.h>
#include <linux/fs.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include <algorithm>
#include <array>

#include "io/async/cached_read.h"
#include "io/async/offload.h"
#include "io/base/atomic_max.h"
#include "io/base/error.h"
#include "io/file/pipe.h"

namespace diskport {
namespace {

// These are arguments of sync_file_range(), for which a length of 0 reaches to the end of the file.
constexpr HostRange kWholeFile{};
constexpr unsigned kWriteAndWait =
    SYNC_FILE_RANGE_WAIT_BEFORE | SYNC_FILE_RANGE_WRITE | SYNC_FILE_RANGE_WAIT_AFTER;

off_t as_off_t(HostOffset offset) { return static_cast<off_t>(offset.value()); }

bool should_retry(int64_t result) { return result == -EINTR || result == -EAGAIN; }

// Returns the errno value of a write-back that has failed since the last call on `fd`, or 0. It
// syncs a range that contains no pages, so it never waits.
int take_write_back_error(int fd) {
  constexpr off_t kPastAnyData = INT64_MAX - kMiB;
  return sync_file_range(fd, kPastAnyData, 1, SYNC_FILE_RANGE_WAIT_BEFORE) == 0 ? 0 : errno;
}

}  // namespace

HostFile::HostFile(UniqueFd fd, std::string name, Syncs syncs)
    : fd_(std::move(fd)),
      name_(std::move(name)),
      syncs_(syncs),
      storage_(StorageTraits::of(fd_.get(), name_)) {
  const off_t end = lseek(fd_.get(), 0, SEEK_END);
  if (end < 0) fail_system(errno, "{}: cannot find its size", name_);
  const int flags = fcntl(fd_.get(), F_GETFL);
  size_ = static_cast<uint64_t>(end);
  is_direct_ = (flags & O_DIRECT) != 0;
  is_writable_ = (flags & O_ACCMODE) != O_RDONLY;
  if (!storage_.can_zero) {
    mark_unsupported(Clearing::kPunchHole);
    mark_unsupported(Clearing::kZeroRange);
  }
  if (!is_writable_ || syncs_ != Syncs::kHonoured) return;
  error_check_fd_ = UniqueFd(open(path_of_descriptor(fd_.get()).c_str(), O_RDONLY | O_CLOEXEC));
  if (!error_check_fd_) fail_system(errno, "{}: cannot open it through /proc", name_);
}

WorkerPool& HostFile::threads() const {
  return Scheduler::current().runtime().storage_threads.of(storage_.id).pool;
}

IoEngine& HostFile::thread_engine() const {
  return *Scheduler::current().runtime().storage_threads.of(storage_.id).engine;
}

// Even submitting a call to io_uring can wait for a file system that is not local.
IoEngine& HostFile::engine() const {
  const Scheduler& scheduler = Scheduler::current();
  if (storage_.is_local && scheduler.runtime().aio == Aio::kIoUring) return scheduler.engine();
  return thread_engine();
}

bool HostFile::may_read_cached() const {
  return !is_direct_ && may_read_on_loop() && has_nowait_.load(std::memory_order_relaxed);
}

// Errors of the first attempt, which does not wait, are left for read_uncached() to report.
Task<size_t> HostFile::read_some(HostOffset offset, Bytes into) {
  int64_t cached = 0;
  if (storage_.is_in_memory && !is_direct_) {
    cached = pread(fd(), into.data(), into.size(), as_off_t(offset));
  } else if (may_read_cached()) {
    cached = co_await CachedRead(fd(), into, offset.value());
    if (cached == -EOPNOTSUPP) has_nowait_ = false;
  }
  auto done = static_cast<size_t>(std::max<int64_t>(cached, 0));
  if (done < into.size()) done += co_await read_uncached(offset + done, into.subspan(done));
  if (has_other_writer_) co_await notice_growth();
  co_return done;
}

// The size is never lowered, because callers check an offset against it and then rely on that.
Task<> HostFile::notice_growth() {
  const auto find_end = [this] { return lseek(fd(), 0, SEEK_END); };
  off_t end = 0;
  if (storage_.is_local && !storage_.is_device) {
    end = find_end();
  } else {
    end = co_await offload(threads(), find_end);
  }
  if (end > 0) raise_to(size_, static_cast<uint64_t>(end));
}

Task<size_t> HostFile::read_uncached(HostOffset offset, Bytes into) {
  // io_uring also makes its first attempt on the loop's thread, so the backlog matters for it too.
  // With O_DIRECT that attempt never sleeps.
  IoEngine& reader = is_direct_ || may_read_on_loop() ? engine() : thread_engine();
  const ReadBacklog::Entry waiting(backlog_, is_direct_ ? 0 : into.size());
  size_t done = 0;
  while (done < into.size()) {
    const int64_t got = co_await reader.read(fd(), into.subspan(done), offset.value() + done);
    if (should_retry(got)) continue;
    if (got < 0) fail_system(static_cast<int>(-got), "{}: cannot read at {}", name_, offset + done);
    done += static_cast<size_t>(got);
    // O_DIRECT would reject a further read at an unaligned end of the file.
    if (got == 0 || (is_direct_ && offset.value() + done >= size_)) break;
  }
  co_return done;
}

HostFile::KnownExtent HostFile::seek_extent(HostOffset offset) const {
  const off_t hole = lseek(fd(), as_off_t(offset), SEEK_HOLE);
  if (hole > as_off_t(offset)) return {offset, HostOffset(static_cast<uint64_t>(hole)), false};
  if (hole == as_off_t(offset)) {
    off_t data = lseek(fd(), hole, SEEK_DATA);
    if (data < 0 && errno == ENXIO) data = lseek(fd(), 0, SEEK_END);
    if (data > hole) return {offset, HostOffset(static_cast<uint64_t>(data)), true};
  }
  // The seek is unsupported, the offset is past the end, or the hole was filled between the calls.
  // Reporting data is always safe, because the caller then reads the range.
  return {offset, offset + kMiB, false};
}

Task<FileExtent> HostFile::extent_at(HostOffset offset, uint64_t length) {
  if (storage_.is_device || (may_change() && !storage_.has_reliable_holes)) {
    co_return FileExtent{.length = length, .is_hole = false};
  }
  std::unique_lock lock(known_extent_mutex_);
  KnownExtent extent = known_extent_;
  lock.unlock();
  if (offset < extent.begin || offset >= extent.end) {
    extent = co_await offload(threads(), [&] { return seek_extent(offset); });
    lock.lock();
    if (!extent.is_hole || !may_change()) known_extent_ = extent;
  }
  co_return FileExtent{.length = std::min(length, extent.end - offset), .is_hole = extent.is_hole};
}

Task<> HostFile::prefetch(HostOffset offset, uint64_t length) {
  if (is_direct_) co_return;
  co_await offload(threads(), [&] {
    posix_fadvise(fd(), as_off_t(offset), static_cast<off_t>(length), POSIX_FADV_WILLNEED);
  });
}

bool HostFile::is_cached(HostOffset offset) const {
  if (storage_.is_in_memory) return true;
  uint8_t byte = 0;
  CachedRead sample(fd(), Bytes(&byte, 1), offset.value());
  if (may_read_cached()) sample.run_alone();
  return sample.result == 1;
}

// splice() waits for pages that are not cached, so it runs on the loop only if all are known to be.
Task<bool> HostFile::try_splice(HostOffset offset, uint64_t length, Pipe& pipe) {
  if (is_direct_ || !storage_.can_splice) co_return false;
  const auto fill = [&] { return pipe.fill(fd(), offset, length); };
  if (storage_.is_local) {
    const PageResidency::Answer answer = residency_.of(offset, length);
    if (answer == PageResidency::kNotCached) co_return false;
    if (answer == PageResidency::kCached && may_read_on_loop()) co_return fill();
    // If the system hides what is cached, the last byte serves as a sample. That is only a guess,
    // so the splice then runs on a thread.
    if (answer == PageResidency::kHidden && !is_cached(offset + (length - 1))) co_return false;
  }
  co_return co_await offload(threads(), fill);
}

// A page that has left the page cache never returns to it. Punching a hole removes even pages that
// are in use, but may leave a page or a large folio that reaches beyond the hole. That can be
// dropped as a whole, which Linux does only once nothing else refers to it. The reply may also be
// one that was sent before the file was last opened.
Task<bool> HostFile::try_detach_spliced(HostOffset offset, uint64_t length) {
  // A new owner or mode can hide the page cache after a splice. Nothing is then taken as detached.
  if (!has_promised_to_detach_ && !can_detach_spliced()) co_return true;
  const bool is_detached =
      co_await offload(threads(), [&] { return residency_.has_none_of(offset, length); });
  if (is_detached) co_return true;
  constexpr uint64_t kLargestFolio = 2 * kMiB;
  const HostRange folios = HostRange{offset, length}.rounded_out(kLargestFolio);
  // Only a clean folio can be dropped. For a dirty one, POSIX_FADV_DONTNEED would just start the
  // write-back, and would not report its failure.
  co_await sync_range(folios, kWriteAndWait);
  co_return co_await offload(threads(), [&] {
    posix_fadvise(fd(), as_off_t(folios.offset), static_cast<off_t>(folios.length),
                  POSIX_FADV_DONTNEED);
    return residency_.has_none_of(offset, length);
  });
}

// A device cannot grow, so it could not do without the space that has not been detached yet. tmpfs
// never drops a folio that still holds data.
bool HostFile::can_detach_spliced() {
  return storage_.is_local && !storage_.is_device && !storage_.is_in_memory &&
         !residency_.is_hidden();
}

bool HostFile::promise_to_detach() {
  if (!can_detach_spliced()) return false;
  has_promised_to_detach_.store(true, std::memory_order_relaxed);
  return true;
}

Task<> HostFile::write(HostOffset offset, ConstBytes data) {
  const uint64_t length = data.size();
  while (!data.empty()) {
    const int64_t put = co_await engine().write(fd(), data, offset.value());
    if (should_retry(put)) continue;
    if (put <= 0) {
      fail_system(put == 0 ? ENOSPC : static_cast<int>(-put), "{}: cannot write at {}", name_,
                  offset);
    }
    offset += static_cast<uint64_t>(put);
    data = data.subspan(static_cast<size_t>(put));
    raise_to(size_, offset.value());
  }
  // On a busy device even starting a write-back can take long, so the write does not wait for that.
  // A failure is for the next sync to report.
  if (may_write_behind() && write_behind_.note_write(length))
    writing_behind_.try_start(threads(),
                              [this] { sync_range_now(kWholeFile, SYNC_FILE_RANGE_WRITE); });
}

// On a remote file system, a write has to wait if its page is being written back.
bool HostFile::may_write_behind() const {
  return storage_.is_local && !storage_.is_in_memory && !is_direct_;
}

// Calls sync_file_range() and returns its errno value, or 0. If ext4 cannot find blocks for dirty
// pages, it drops them and tells only the caller that started the write-back. So a failure is kept
// for sync(), except a lack of memory, after which the pages are still dirty.
int HostFile::sync_range_now(HostRange range, unsigned flags) {
  const auto length = static_cast<off_t>(range.length);
  const int error = sync_file_range(fd(), as_off_t(range.offset), length, flags) == 0 ? 0 : errno;
  if (error != 0 && error != ENOMEM) write_back_error_ = error;
  return error;
}

Task<int> HostFile::sync_range(HostRange range, unsigned flags) {
  RangeLock::Claim running(write_backs_, 0, 1, RangeLock::kShared);
  co_await running.granted();
  co_return co_await offload(threads(), [&] { return sync_range_now(range, flags); });
}

// Returns the errno value of a failed write-back that fdatasync() may not have reported, or 0.
Task<int> HostFile::unreported_error() {
  RangeLock::Claim none_running(write_backs_, 0, 1, RangeLock::kExclusive);
  co_await none_running.granted();
  if (writing_behind_.is_running()) co_await offload(threads(), [this] { writing_behind_.wait(); });
  if (write_back_error_ != 0) co_return write_back_error_.load();
  co_return error_check_fd_ ? take_write_back_error(error_check_fd_.get()) : 0;
}

Task<bool> HostFile::try_fallocate(int mode, HostOffset offset, uint64_t length) {
  int64_t result = -EINTR;
  while (should_retry(result)) {
    result = co_await engine().fallocate(fd(), mode, offset.value(), length);
  }
  // Some FUSE file systems answer EINVAL to a mode that they do not know.
  if (result == -EOPNOTSUPP || result == -ENOSYS || result == -EINVAL) co_return false;
  if (result < 0) {
    fail_system(static_cast<int>(-result), "{}: cannot allocate or zero at {}", name_, offset);
  }
  co_return true;
}

Task<bool> HostFile::try_discard_blocks(HostOffset offset, uint64_t length) {
  std::array<uint64_t, 2> range{offset.value(), length};
  const int error = co_await offload(
      threads(), [&] { return ioctl(fd(), BLKDISCARD, range.data()) == 0 ? 0 : errno; });
  if (error != 0 && error != EOPNOTSUPP)
    fail_system(error, "{}: cannot discard at {}", name_, offset);
  co_return error == 0;
}

// Write-back is needed if the call can fail after dropping pages. A local file system keeps blocks
// in reserve for punching a hole, but zeroing a range can run out of space.
bool HostFile::needs_write_back(Clearing how) const {
  if (is_direct_ || storage_.is_in_memory) return false;
  return storage_.is_device || !storage_.is_local || how == Clearing::kZeroRange;
}

Task<> HostFile::write_back(HostOffset offset, uint64_t length) {
  const int error = co_await sync_range({offset, length}, kWriteAndWait);
  if (error != 0) fail_system(error, "{}: cannot write back its cached data", name_);
}

Task<bool> HostFile::clear(Clearing how, HostOffset offset, uint64_t length) {
  // On a device, punching a hole sends WRITE ZEROES, which a thin volume does not have.
  if (how == Clearing::kDiscard && storage_.is_device) {
    co_return co_await try_discard_blocks(offset, length);
  }
  const int mode = how == Clearing::kZeroRange ? FALLOC_FL_ZERO_RANGE : FALLOC_FL_PUNCH_HOLE;
  const bool cleared = co_await try_fallocate(mode | FALLOC_FL_KEEP_SIZE, offset, length);
  const std::lock_guard lock(known_extent_mutex_);
  known_extent_ = {};
  co_return cleared;
}

Task<> HostFile::truncate(uint64_t size) {
  co_await offload(threads(), [&] {
    if (TEMP_FAILURE_RETRY(ftruncate(fd(), static_cast<off_t>(size))) != 0) {
      fail_system(errno, "{}: cannot resize to {} bytes", name_, size);
    }
  });
}

// Someone may have enlarged the device since it was opened.
Task<> HostFile::require_device_size(uint64_t size) {
  co_await notice_growth();
  if (size > size_) fail(ENOSPC, "{}: the block device is full; enlarge it", name_);
}

Task<> HostFile::resize(uint64_t size, AllocationMode allocation_mode) {
  if (storage_.is_device) {
    co_await require_device_size(size);
    co_return;
  }
  const uint64_t old_size = size_;
  bool resized = false;
  if (allocation_mode == AllocationMode::kAllocated && size > old_size) {
    const std::exception_ptr failure = co_await failure_of(
        assign(resized, try_fallocate(0, HostOffset(old_size), size - old_size)));
    if (failure) {
      // After a failure, ext4 and XFS keep what they have allocated so far, which may be all the
      // free space. Truncating gives it back.
      co_await failure_of(truncate(old_size));
      std::rethrow_exception(failure);
    }
  }
  if (!resized) co_await truncate(size);
  size_ = size;
}

Task<> HostFile::sync(SyncSite /*site*/) {
  if (syncs_ == Syncs::kIgnored) co_return;
  const auto guard = co_await sync_mutex_.lock();
  write_behind_.note_sync();
  int64_t result = -EINTR;
  while (result == -EINTR && sync_error_ == 0) {
    result = co_await engine().fdatasync(fd());
    if (result == 0) {
      const int unreported = co_await unreported_error();
      result = -unreported;
    }
    if (result < 0 && result != -EINTR) sync_error_ = static_cast<int>(-result);
  }
  if (sync_error_ != 0) {
    fail(sync_error_,
         "{}: a sync failed ({}), so unflushed writes may be lost; repair the storage and "
         "restart diskport",
         name_, errno_text(sync_error_));
  }
}

}  // namespace diskport
