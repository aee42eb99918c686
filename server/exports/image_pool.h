#pragma once

#include <atomic>
#include <functional>
#include <map>
#include <memory>
#include <mutex>
#include <string>
#include <vector>

#include "formats/image/opened_image.h"
#include "io/async/offload.h"
#include "server/exports/entry_lifecycle.h"

namespace diskport {

// The open images of a server. Export sources that open one file in the same mode share one image,
// so a file has one writer however many names it is served under. If a reload changes a source's
// mode, the source keeps its old image for as long as that has clients or a written overlay.
// EntryLifecycle describes when images are closed. Thread-safe.
class ImagePool {
  struct Entry;

 public:
  // An image stays open while anyone holds a lease on it.
  using Lease = std::shared_ptr<const OpenedImage>;
  // A pin keeps an image from being closed for lack of use, but lets it be reopened in another mode
  // or after its file has changed. Dropping the last pin tells the pool that the export is gone.
  using Pin = std::shared_ptr<const void>;

  // What the fields refer to must outlive the call, or the task, that is given the request.
  struct OpenRequest {
    const Location& location;
    const OpenOptions& options;
    const std::string& source;  // The export source's name. Each name has its own overlays.
  };

  // An image that is open for writing. While this exists, the image gets no new lease, and the pool
  // does nothing to it.
  class Custody {
   public:
    Custody(ImagePool& pool, std::shared_ptr<Entry> entry, AsyncMutex::Guard guard)
        : pool_(&pool), entry_(std::move(entry)), guard_(std::move(guard)) {}

    const OpenedImage& image() const;
    Lease lease() const;
    bool is_leased() const;
    // Has later leases see what `edit` makes of the image, even if it fails. The disks stay the
    // same.
    Task<> change(std::function<Task<>(OpenedImage&)> edit);

   private:
    ImagePool* pool_;
    std::shared_ptr<Entry> entry_;
    AsyncMutex::Guard guard_;
  };

  // `keeper` is for OpenOptions::keeper.
  explicit ImagePool(Runtime& runtime, Keeper* keeper = nullptr)
      : runtime_(runtime), keeper_(keeper) {}

  // Returns an open image that suits the request, or opens one. Opening runs on another thread, so
  // it stalls no loop however long it takes. Fails with FileInUse if a lock is held by another
  // program, or by an image that cannot be closed.
  Task<Lease> acquire(OpenRequest request);
  // Whether the source has clients or a written overlay on any image for whose ID and canonical
  // name `is_its_file` returns true.
  Task<bool> is_in_use(std::string source,
                       std::function<bool(const FileId&, const std::string&)> is_its_file);
  // Pins the image of `lease`, and also any image that is opened for `request` later.
  Pin pin(OpenRequest request, const Lease& lease);
  // Whether any open image reads from the file, even as a backing file.
  bool is_open(const Location& location) { return !open_entries_using({location.id()}).empty(); }
  // Whether the file is that of an image that is open for writing. If so, it stays open for a
  // moment.
  bool is_writing(const FileId& file) { return writer_of(file) != nullptr; }
  // Fails unless it is.
  Task<Custody> take_custody(FileId file);
  std::vector<FileId> unfinished_restores();
  // Returns a pointer to the location that is safe to drop on a loop. Dropping the last reference
  // to a deleted file can block, so that is passed to a thread. The pool must outlive the result.
  LocationPtr keep(LocationPtr location);
  // Calls `is_wanted` with the source and the canonical file name of each image that has a
  // temporary overlay. If it returns false and the image is not pinned, the overlay is dropped once
  // it has no lease, even if it has been written to.
  void review_overlays(
      const std::function<bool(const std::string&, const std::string&)>& is_wanted);

  // Runs a short task that may block. It has threads of its own, so slow opens cannot delay it.
  template <typename MakeTask>
  auto look_up(MakeTask make_task) {
    return run_aside(look_up_threads_, make_task);
  }

  // Starts tasks on the current loop that commit busy disks, mark idle ones clean and close unused
  // images. Call it about once a second.
  void tick();
  struct WrittenOverlay {
    std::string source;
    std::string file;  // Its canonical name.
  };
  Task<std::vector<WrittenOverlay>> written_overlays();
  // Fails if an image stays open otherwise than a source asks for, because it is in use.
  Task<> require_modes_as_asked();
  // Flushes every image. With `marks_clean`, it also leaves little for close_all() to do.
  Task<> flush_all(bool marks_clean);
  // Closes every image. Returns false if closing an image has failed, now or earlier, so that data
  // may not have been stored.
  // REQUIRES: no lease is held.
  Task<bool> close_all();

 private:
  using ReuseReason = EntryLifecycle::ReuseReason;

  static constexpr size_t kMaxThreads = 256;  // The limit applies to each of the two worker pools.

  // Runs a task on one of `threads`, with a Scheduler of its own, so that the task may block.
  template <typename MakeTask>
  auto run_aside(WorkerPool& threads, MakeTask make_task) {
    return offload(threads, [this, make_task] {
      Scheduler scheduler(runtime_);
      return scheduler.run(make_task());
    });
  }

  std::shared_ptr<Entry> entry_for(OpenRequest request);
  std::shared_ptr<Entry> writer_of(const FileId& file);
  std::vector<std::shared_ptr<Entry>> open_entries();
  std::vector<std::shared_ptr<Entry>> open_entries_using(const std::vector<FileId>& files);
  std::vector<std::shared_ptr<Entry>> open_entries_of(const FileId& file);
  Task<OpenedImage> open_in_turn(const Location& location, OpenOptions options);
  Task<Lease> try_acquire(OpenRequest request);
  Task<Lease> open(Entry& entry, OpenRequest request);
  Task<Lease> reuse(Entry& entry, OpenRequest request, ReuseReason reason);
  Task<> make_way_for(OpenRequest request);
  Task<bool> is_outdated(const Entry& entry, const Location& location);
  Task<> close(Entry& entry);
  Task<> close_if_open(std::shared_ptr<Entry> entry);
  void take_note_of_image(Entry& entry);
  static Task<> flush_entry(std::shared_ptr<Entry> entry, bool marks_clean);
  static Task<> mark_clean(Entry& entry);
  static Task<> commit(Entry& entry, Lease image);
  Task<> tick_entry(std::shared_ptr<Entry> entry);

  Runtime& runtime_;
  Keeper* const keeper_;
  // Guards `entries_` and each entry's `files`. It may be taken while an entry's mutex is held.
  std::mutex mutex_;
  std::multimap<FileId, std::shared_ptr<Entry>> entries_;  // By the file of their place.
  AsyncMutex indexing_{runtime_.max_indexing};
  // Remote archives have turns of their own, so that a slow server holds up no local one.
  AsyncMutex remote_indexing_{runtime_.max_indexing};
  std::atomic<bool> has_failed_to_close_ = false;
  WorkerPool look_up_threads_{kMaxThreads};
  WorkerPool open_threads_{kMaxThreads};
};

}  // namespace diskport
