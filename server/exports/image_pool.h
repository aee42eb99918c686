#pragma once

#include <list>
#include <mutex>

#include "formats/image/opened_image.h"
#include "io/async/offload.h"

namespace diskport {

// The open images of a server. Sources that open one file in the same way get the same image, so
// a file has one writer however many names it has. A source that comes to want a file in another
// manner keeps the image that it has for as long as that is in use. Thread-safe.
class ImagePool {
 public:
  // An image stays open while anyone holds its lease.
  using Lease = std::shared_ptr<const OpenedImage>;
  // Keeps an image from being closed for lack of use, but lets it be reopened in another way.
  using Pin = std::shared_ptr<const void>;

  static constexpr unsigned kTicksToMarkClean = 3;
  static constexpr unsigned kTicksToClose = 10;

  struct OpenRequest {
    const Location& location;
    const OpenOptions& options;
    const std::string& source;  // a temporary overlay is its source's alone
  };

  explicit ImagePool(Runtime& runtime) : runtime_(runtime) {}

  // Opening runs on a thread of its own, so it stalls no loop however long it takes.
  Task<Lease> acquire(OpenRequest request);
  Pin pin(OpenRequest request, const Lease& lease);
  bool is_open(const Location& location) { return !open_entries_using({location.id()}).empty(); }
  // Returns a pointer to the location that a loop may drop. Dropping the last reference to a
  // deleted
  // file can block, so that is done on a thread.
  LocationPtr keep(LocationPtr location);
  // Lets go of the written overlays that `is_wanted` denies, given their source and canonical name.
  void review_overlays(
      const std::function<bool(const std::string&, const std::string&)>& is_wanted);

  // Runs a short task that may block, on a thread that no slow open can take.
  template <typename MakeTask>
  auto look_up(MakeTask make_task) {
    return run_aside(probe_threads_, make_task);
  }

  // Call about once a second: settles disks that have been idle, and closes images long unused.
  void tick();
  // No lease is held any more. Returns false if data may not have been stored.
  Task<bool> close_all();

 private:
  struct Entry;
  // Why an open image may be taken: the source is still using it, or it is as the source wants it.
  enum class ReuseReason : uint8_t { kInUse, kSameMode };

  template <typename MakeTask>
  auto run_aside(WorkerPool& threads, MakeTask make_task) {
    return offload(threads, [this, make_task] {
      Scheduler scheduler(runtime_);
      return scheduler.run(make_task());
    });
  }

  std::shared_ptr<Entry> entry_for(OpenRequest request);
  std::vector<std::shared_ptr<Entry>> open_entries();
  std::vector<std::shared_ptr<Entry>> open_entries_using(const std::vector<FileId>& files);
  Task<Lease> try_acquire(OpenRequest request);
  Task<Lease> open(Entry& entry, OpenRequest request);
  Task<Lease> reuse(Entry& entry, OpenRequest request, ReuseReason reason);
  Task<> make_way_for(OpenRequest request);
  Task<> close(Entry& entry);
  Task<> close_if_open(std::shared_ptr<Entry> entry);
  Task<> tend(std::shared_ptr<Entry> entry);

  Runtime& runtime_;
  std::mutex mutex_;
  std::list<std::shared_ptr<Entry>> entries_;
  std::atomic<bool> has_failed_ = false;
  WorkerPool probe_threads_{256};
  WorkerPool open_threads_{256};
};

}  // namespace diskport
