#pragma once

#include <list>
#include <mutex>

#include "formats/volume.h"
#include "io/offload.h"

namespace diskport {

// The open volumes of a server. Each file is open once, however many names and clients it has.
// Thread-safe.
class VolumePool {
 public:
  // A volume stays open while anyone holds its lease.
  using Lease = std::shared_ptr<const Volume>;

  // Keeps a volume from being closed for lack of use.
  using Pin = std::shared_ptr<const void>;

  static constexpr unsigned kTicksToSettle = 3;
  static constexpr unsigned kTicksToClose = 10;

  explicit VolumePool(Runtime& runtime) : runtime_(runtime) {}

  // Opening runs on a thread of its own, so it stalls no loop however long it takes.
  Task<Lease> acquire(const FileLocation& location, const OpenOptions& options);

  Pin pin(const FileLocation& location);

  // Runs a task that may block, on such a thread.
  template <typename MakeTask>
  auto run_aside(MakeTask make_task) {
    return offload(openers_, [this, make_task] {
      Loop loop(runtime_);
      return loop.run(make_task());
    });
  }

  // Call about once a second: settles disks that have been idle, and closes volumes long unused.
  Task<> tick();
  // No lease is held any more. Yields false if data may not have been stored.
  Task<bool> close_all();

 private:
  struct Entry {
    explicit Entry(const struct stat& status) : file(status) {}

    const struct stat file;
    std::atomic<bool> is_open = false;
    std::atomic<int> pins = 0;
    std::atomic<bool> was_pinned = false;  // then it closes without lingering
    AsyncMutex mutex;                      // guards the rest
    std::shared_ptr<Volume> volume;
    OpenOptions options;
    struct stat opened_as{};
    uint64_t changes_seen = 0;
    unsigned idle_ticks = 0;
    unsigned unused_ticks = 0;
  };

  std::shared_ptr<Entry> entry_for(const FileLocation& location);
  std::vector<std::shared_ptr<Entry>> open_entries();
  Task<> open(Entry& entry, const FileLocation& location, const OpenOptions& options);
  Task<> close(Entry& entry);
  Task<> close_unused();
  static bool is_dispensable(const Entry& entry);
  static Task<> settle_if_idle(Entry& entry);

  Runtime& runtime_;
  std::mutex mutex_;
  std::list<std::shared_ptr<Entry>> entries_;
  std::atomic<bool> has_failed_ = false;
  WorkerPool openers_{32};
};

}  // namespace diskport
