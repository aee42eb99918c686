#include "server/exports/image_pool.h"

#include <algorithm>

#include "io/base/log.h"
#include "server/exports/pool_entry.h"

namespace diskport {
namespace {

// Clients that give up on a slow open still wait for it, and their retries must not pile up.
constexpr long kMaxWaiters = 1024;

Task<OpenedImage> open_and_assess(const Location& location, const OpenOptions& options) {
  OpenedImage image = co_await open_image(location, options);
  co_await warn_of_damage(image, location.name(), options.salvage);
  co_return image;
}

// Returns the files that opening would use. Fails where it would, as far as that can be told
// without taking a lock.
Task<std::vector<FileId>> try_out(const Location& location, const OpenOptions& options) {
  const std::vector<ProbedFile> probed_files = co_await peek_at_chain(location, options);
  co_return files_of(probed_files);
}

}  // namespace

std::shared_ptr<ImagePool::Entry> ImagePool::entry_for(OpenRequest request) {
  const std::lock_guard lock(mutex_);
  for (const auto& entry : entries_) {
    if (entry->is_made_for(request)) return entry;
  }
  return entries_.emplace_back(std::make_shared<Entry>(request));
}

// Also forgets the entries that hold nothing and that nobody is about to use.
std::vector<std::shared_ptr<ImagePool::Entry>> ImagePool::open_entries() {
  const std::lock_guard lock(mutex_);
  entries_.remove_if([](const auto& entry) { return entry.use_count() == 1 && !entry->is_open(); });
  std::vector<std::shared_ptr<Entry>> open;
  std::ranges::copy_if(entries_, std::back_inserter(open),
                       [](const auto& entry) { return entry->is_open(); });
  return open;
}

std::vector<std::shared_ptr<ImagePool::Entry>> ImagePool::open_entries_using(
    const std::vector<FileId>& files) {
  std::vector<std::shared_ptr<Entry>> entries = open_entries();
  const std::lock_guard lock(mutex_);
  std::erase_if(entries, [&](const auto& entry) {
    return std::ranges::find_first_of(entry->files, files) == entry->files.end();
  });
  return entries;
}

LocationPtr ImagePool::keep(LocationPtr location) {
  const Location* kept = location.get();
  const auto drop_on_a_thread =
      [this, owner = new LocationPtr(std::move(location))](const Location* /*kept*/) {
        open_threads_.submit([owner] { delete owner; });
      };
  return {kept, drop_on_a_thread};
}

// The lease may be of another entry than the wish's own.
ImagePool::Pin ImagePool::pin(OpenRequest request, const Lease& lease) {
  std::vector<std::shared_ptr<Entry>> pinned = open_entries();
  std::erase_if(pinned, [&](const auto& entry) { return entry->opened_image != lease.get(); });
  pinned.push_back(entry_for(request));
  for (const auto& entry : pinned) {
    ++entry->pins;
    entry->was_pinned = true;
  }
  return {nullptr, [pinned](const void* /*nothing*/) {
            for (const auto& entry : pinned) --entry->pins;
          }};
}

void ImagePool::review_overlays(
    const std::function<bool(const std::string&, const std::string&)>& is_wanted) {
  for (const auto& entry : open_entries()) {
    if (entry->options.temporary_overlay && !is_wanted(entry->source, entry->canonical_name))
      entry->is_unwanted = true;
  }
}

Task<ImagePool::Lease> ImagePool::acquire(OpenRequest request) {
  try {
    co_return co_await try_acquire(request);
  } catch (const FileInUse& error) {
    log::debug("{}", error.what());
  }
  co_await make_way_for(request);
  co_return co_await try_acquire(request);
}

Task<ImagePool::Lease> ImagePool::try_acquire(OpenRequest request) {
  const std::shared_ptr<Entry> own = entry_for(request);
  std::vector<std::shared_ptr<Entry>> candidates = open_entries();
  std::erase_if(candidates, [&](const auto& entry) { return !entry->has_content_for(request); });
  std::ranges::partition(candidates, [&](const auto& entry) { return entry == own; });
  static constexpr std::array kReasons{ReuseReason::kInUse, ReuseReason::kSameMode};
  for (const ReuseReason reason : kReasons) {
    for (const auto& entry : candidates) {
      const Lease lease = co_await reuse(*entry, request, reason);
      if (lease) co_return lease;
    }
  }
  if (own.use_count() > kMaxWaiters) {
    fail(EAGAIN, "{}: {} clients are waiting for it to open; try later", request.location.name(),
         kMaxWaiters);
  }
  co_return co_await open(*own, request);
}

Task<ImagePool::Lease> ImagePool::open(Entry& entry, OpenRequest request) {
  const auto guard = co_await entry.mutex.lock();
  const bool is_outdated = co_await entry.is_outdated(request.location, open_threads_);
  if (is_outdated) co_await close(entry);
  if (!entry.image) {
    entry.stamp_when_opened =
        co_await offload(open_threads_, [&] { return request.location.stamp(); });
    entry.paths_when_opened = request.options.paths;
    OpenedImage image = co_await run_aside(
        open_threads_, [&] { return open_and_assess(request.location, request.options); });
    entry.image = std::make_shared<OpenedImage>(std::move(image));
    {
      const std::lock_guard lock(mutex_);
      entry.files = entry.image->files;
    }
    entry.opened_image = entry.image.get();
    log::debug("{}: opened", request.location.name());
  } else if (entry.paths_when_opened != request.options.paths) {
    co_await look_up([&] { return try_out(request.location, request.options); });
  }
  co_return entry.lease_to(request.source);
}

// Null unless the image will do.
Task<ImagePool::Lease> ImagePool::reuse(Entry& entry, OpenRequest request, ReuseReason reason) {
  const auto guard = co_await entry.mutex.lock();
  if (!entry.image) co_return nullptr;
  const bool has_mode = entry.has_mode_for(request);
  const bool is_in_use = entry.users.contains(request.source) && !entry.is_dispensable();
  if (!(reason == ReuseReason::kInUse ? is_in_use : has_mode)) co_return nullptr;
  const bool is_outdated = co_await entry.is_outdated(request.location, open_threads_);
  if (is_outdated) co_return nullptr;
  // Under another name, as with a hard link, an image may lead to other backing files.
  const bool has_name = entry.name == request.location.name();
  if (!has_name || !has_mode || entry.paths_when_opened != request.options.paths) {
    const std::vector<FileId> files =
        co_await look_up([&] { return try_out(request.location, request.options); });
    if (!has_name && files != entry.image->files) co_return nullptr;
  }
  if (!has_mode && !std::exchange(entry.has_warned_of_mode, true)) {
    log::warning("{}: it stays open as it was, for as long as it has clients or a written overlay",
                 request.location.name());
  }
  co_return entry.lease_to(request.source);
}

// An image that nobody is using may hold the lock: the same file opened in another way, or an
// overlay on it.
Task<> ImagePool::make_way_for(OpenRequest request) {
  const std::vector<FileId> files =
      co_await look_up([&] { return try_out(request.location, request.options); });
  for (const auto& entry : open_entries_using(files)) {
    const auto guard = co_await entry->mutex.lock();
    if (entry->is_dispensable() && (entry->pins == 0 || request.location.id() == entry->file))
      co_await close(*entry);
  }
}

Task<> ImagePool::close(Entry& entry) {
  for (const PartDisk& part : entry.image->parts) {
    try {
      co_await part.disk->close();
      log::debug("{}: closed", part.disk->name());
    } catch (const std::exception& error) {
      log::error("{}", error.what());
      has_failed_ = true;
    }
  }
  co_await offload(open_threads_, [&] { entry.image.reset(); });  // close() waits on NFS and FUSE
  entry.forget_image();
}

Task<> ImagePool::tend(std::shared_ptr<Entry> entry) {
  const auto guard = co_await entry->mutex.lock();
  if (entry->image) {
    co_await entry->mark_clean_if_idle();
    entry->unused_ticks = entry->is_dispensable() && entry->pins == 0 ? entry->unused_ticks + 1 : 0;
    if (entry->unused_ticks >= (entry->is_removed() ? 1 : kTicksToClose)) co_await close(*entry);
  }
  entry->is_being_tended = false;
}

// Each image has a task of its own, here and in close_all(), so that one on storage that hangs
// does not keep the others from being flushed.
void ImagePool::tick() {
  for (const auto& entry : open_entries()) {
    if (!entry->is_being_tended.exchange(true)) Scheduler::current().spawn(tend(entry));
  }
}

Task<> ImagePool::close_if_open(std::shared_ptr<Entry> entry) {
  const auto guard = co_await entry->mutex.lock();
  if (entry->image) co_await close(*entry);
}

Task<bool> ImagePool::close_all() {
  std::vector<Task<>> closing;
  for (const auto& entry : open_entries()) closing.push_back(close_if_open(entry));
  co_await when_all(closing);
  co_return !has_failed_;
}

}  // namespace diskport
