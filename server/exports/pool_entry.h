#pragma once

#include <atomic>
#include <memory>
#include <string>
#include <vector>

#include <algorithm>
#include "io/async/async_mutex.h"
#include "io/base/assert.h"
#include "server/exports/entry_lifecycle.h"
#include "server/exports/image_pool.h"

namespace diskport {

// One file, opened under one name and with one set of options. The entry lasts while its image is
// open, pinned or being opened. Its `lifecycle` decides what happens to the image.
struct ImagePool::Entry {
  struct Place {
    FileId file;
    std::string name;
    std::string canonical_name;
  };

  explicit Entry(OpenRequest request)
      : options(request.options),
        source(request.source),
        lifecycle(request.options.temporary_overlay) {
    set_place(request.location);
  }

  // It changes only if the image is moved. Any thread may ask at any time.
  Place place() const {
    const std::lock_guard lock(place_mutex);
    return stored_place;
  }
  void set_place(const Location& location) {
    const std::lock_guard lock(place_mutex);
    stored_place = {location.id(), location.name(), location.canonical_name()};
  }

  // Whether the image would show the requested bytes, provided that it names the same files.
  bool has_content_for(OpenRequest request) const {
    const OpenOptions& wanted = request.options;
    return request.location.id() == place().file && wanted.format == options.format &&
           wanted.backing == options.backing &&
           wanted.selection.snapshot == options.selection.snapshot &&
           wanted.temporary_overlay == options.temporary_overlay &&
           (!options.temporary_overlay || source == request.source);
  }

  // Whether the image's mode suits the request. A writer that is already open also suits readers.
  bool has_mode_for(OpenRequest request) const {
    const OpenOptions& wanted = request.options;
    return (wanted.file == options.file ||
            (is_open() && options.file.writable && !wanted.file.writable)) &&
           wanted.selection == options.selection && wanted.salvage == options.salvage;
  }

  // Whether this is the entry in which the request would open its image.
  bool is_made_for(OpenRequest request) const {
    return has_content_for(request) && has_mode_for(request) &&
           request.options.file == options.file && request.location.name() == place().name;
  }

  bool is_open() const { return lifecycle.is_open(); }

  // REQUIRES: `mutex` is held.
  EntryLifecycle::Usage usage() const {
    DISKPORT_SLOW_ASSERT(mutex.is_held());
    EntryLifecycle::Usage sample;
    if (!image) return sample;
    // The leases are counted first. Once there are none, no write can follow, since a new lease
    // needs `mutex`. In the other order, a client could write and leave between the two steps, and
    // its overlay would be dropped as unwritten.
    sample.is_leased = image.use_count() > 1 ||
                       !std::ranges::all_of(earlier_images, &std::weak_ptr<OpenedImage>::expired);
    for (const PartDisk& part : image->parts) {
      sample.change_count += part.disk->change_count();
      sample.has_uncommitted_changes |= !image->is_broken && part.disk->has_uncommitted_changes();
    }
    return sample;
  }

  // REQUIRES: `mutex` is held and the image is open.
  Lease lease_to(const std::string& user) {
    DISKPORT_SLOW_ASSERT(mutex.is_held());
    lifecycle.on_leased(user);
    return image;
  }

  // These describe the request that created the entry.
  const OpenOptions options;
  const std::string source;

  mutable std::mutex place_mutex;  // Guards stored_place.
  Place stored_place;

  // `mutex` guards `lifecycle`, except for the calls that its class allows at any time.
  EntryLifecycle lifecycle;
  // This lets pin() find the entry of a lease without waiting for `mutex`.
  std::atomic<const void*> image_identity = nullptr;
  std::atomic<bool> is_writer = false;
  std::atomic<bool> is_restoring = false;
  std::atomic<bool> is_asked_for = false;  // A command has found it since it was last due to close.
  // This is set while a task for a tick exists, so that ticks do not queue up on storage that
  // hangs.
  std::atomic<bool> has_tick_task = false;
  bool has_failed_to_commit = false;  // Only that task uses this.
  // The files that the image reads from. The pool's `mutex_` guards this.
  std::vector<FileId> files;

  // Guards the remaining fields. It is held across opening, marking clean and closing.
  AsyncMutex mutex;
  std::shared_ptr<OpenedImage> image;  // Every other reference to it is a lease.
  std::vector<std::weak_ptr<OpenedImage>> earlier_images;  // So is each that came before an edit.
  UniqueFd advertisement;
  FileStamp stamp_when_opened;
  PathPolicy paths_when_opened;
  bool has_warned_of_mode = false;
};

}  // namespace diskport
