#pragma once

#include <set>

#include "io/base/log.h"
#include "server/exports/image_pool.h"

namespace diskport {

// One way of opening one file: which wishes it meets, and when its image may be closed.
struct ImagePool::Entry {
  static constexpr unsigned kMaxFailedCleanings = 5;

  explicit Entry(OpenRequest request)
      : file(request.location.id()),
        name(request.location.name()),
        canonical_name(request.location.canonical_name()),
        options(request.options),
        source(request.source) {}

  // Whether the image would show the bytes that are wished for, if it names the same files.
  bool has_content_for(OpenRequest request) const {
    const OpenOptions& wanted = request.options;
    return request.location.id() == file && wanted.format == options.format &&
           wanted.selection.snapshot == options.selection.snapshot &&
           wanted.temporary_overlay == options.temporary_overlay &&
           (!options.temporary_overlay || source == request.source);
  }

  // An open writer also does for readers.
  bool has_mode_for(OpenRequest request) const {
    const OpenOptions& wanted = request.options;
    return (wanted.file == options.file ||
            (is_open() && options.file.writable && !wanted.file.writable)) &&
           wanted.selection == options.selection && wanted.salvage == options.salvage;
  }

  bool is_made_for(OpenRequest request) const {
    return has_content_for(request) && has_mode_for(request) &&
           request.options.file == options.file && request.location.name() == name;
  }

  bool is_removed() const { return pins == 0 && (was_pinned || is_unwanted); }
  bool is_open() const { return opened_image != nullptr; }

  // A file that nobody is using may have been rewritten, as by a backup that was still running.
  Task<bool> is_outdated(const Location& location, WorkerPool& threads) const {
    if (!is_dispensable()) co_return false;
    if (options.temporary_overlay && is_removed()) co_return true;
    if (image->is_in_place_writer) co_return false;
    co_return co_await offload(threads, [&] { return differs_from_opened(location.stamp()); });
  }

  bool differs_from_opened(const FileStamp& now) const {
    return now.size != stamp_when_opened.size ||
           now.content_version != stamp_when_opened.content_version;
  }

  uint64_t change_count() const {
    uint64_t changes = 0;
    for (const PartDisk& part : image->parts) changes += part.disk->change_count();
    return changes;
  }

  // An overlay that has been written to holds the only copy of that, until its export is removed.
  bool is_dispensable() const {
    return image.use_count() == 1 &&
           (!options.temporary_overlay || change_count() == 0 || is_removed());
  }

  Lease lease_to(const std::string& user) {
    users.insert(user);
    unused_ticks = 0;
    return image;
  }

  void forget_image() {
    opened_image = nullptr;
    users.clear();
    was_pinned = pins != 0;
    is_unwanted = has_warned_of_mode = false;
  }

  Task<> mark_clean_if_idle() {
    if (const uint64_t changes = change_count(); std::exchange(changes_seen, changes) != changes)
      idle_ticks = failed_cleanings = 0;
    if (++idle_ticks != kTicksToMarkClean) co_return;
    for (const PartDisk& part : image->parts) {
      try {
        co_await part.disk->mark_clean();
      } catch (const std::exception& error) {
        log::error("{}", error.what());
        if (++failed_cleanings < kMaxFailedCleanings) idle_ticks = 0;
      }
    }
  }

  const FileId file;
  const std::string name;
  const std::string canonical_name;
  const OpenOptions options;
  const std::string source;
  std::atomic<const OpenedImage*> opened_image = nullptr;
  std::atomic<int> pins = 0;
  std::atomic<bool> was_pinned = false;
  std::atomic<bool> is_unwanted = false;
  std::atomic<bool> is_being_tended = false;
  std::vector<FileId> files;  // those of the image, under the pool's mutex

  AsyncMutex mutex;  // guards the rest
  std::shared_ptr<OpenedImage> image;
  std::set<std::string> users;  // the sources that have had a lease of it
  FileStamp stamp_when_opened;
  PathPolicy paths_when_opened;
  bool has_warned_of_mode = false;
  uint64_t changes_seen = 0;
  unsigned idle_ticks = 0;
  unsigned failed_cleanings = 0;
  unsigned unused_ticks = 0;
};

}  // namespace diskport
