#include "server/exports/volume_pool.h"

#include <algorithm>

#include "io/base/log.h"
#include "server/exports/volume_entry.h"

namespace diskport {
namespace {

// Clients that give up on a slow open still wait for it, and their retries must not pile up.
constexpr long kMaxWaiters = 1024;

Task<Volume> open_and_assess(const FileLocation& location, const OpenOptions& options) {
  Volume volume = co_await open_volume(location, options);
  co_await warn_of_damage(volume, location.path().native(), options.salvage);
  co_return volume;
}

// Returns the files that opening would use. Fails where it would, as far as that can be told
// without taking a lock.
Task<std::vector<FileId>> try_out(const FileLocation& location, const OpenOptions& options) {
  const std::vector<ProbedFile> probed_files = co_await peek_at_chain(location, options);
  co_return files_of(probed_files);
}

}  // namespace

std::shared_ptr<VolumePool::Entry> VolumePool::entry_for(Wish wish) {
  const std::lock_guard lock(mutex_);
  for (const auto& entry : entries_) {
    if (entry->is_made_for(wish)) return entry;
  }
  return entries_.emplace_back(std::make_shared<Entry>(wish));
}

// Also forgets the entries that hold nothing and that nobody is about to use.
std::vector<std::shared_ptr<VolumePool::Entry>> VolumePool::open_entries() {
  const std::lock_guard lock(mutex_);
  entries_.remove_if([](const auto& entry) { return entry.use_count() == 1 && !entry->is_open(); });
  std::vector<std::shared_ptr<Entry>> open;
  std::ranges::copy_if(entries_, std::back_inserter(open),
                       [](const auto& entry) { return entry->is_open(); });
  return open;
}

std::vector<std::shared_ptr<VolumePool::Entry>> VolumePool::open_entries_using(
    const std::vector<FileId>& files) {
  std::vector<std::shared_ptr<Entry>> entries = open_entries();
  const std::lock_guard lock(mutex_);
  std::erase_if(entries, [&](const auto& entry) {
    return std::ranges::find_first_of(entry->files, files) == entry->files.end();
  });
  return entries;
}

VolumePool::Location VolumePool::keep(FileLocation location) {
  const auto delete_on_a_thread = [this](const FileLocation* kept) {
    openers_.submit([kept] { delete kept; });
  };
  return {new FileLocation(std::move(location)), delete_on_a_thread};
}

// The lease may be of another entry than the wish's own.
VolumePool::Pin VolumePool::pin(Wish wish, const Lease& lease) {
  std::vector<std::shared_ptr<Entry>> pinned = open_entries();
  std::erase_if(pinned, [&](const auto& entry) { return entry->open_volume != lease.get(); });
  pinned.push_back(entry_for(wish));
  for (const auto& entry : pinned) {
    ++entry->pins;
    entry->was_pinned = true;
  }
  return {nullptr, [pinned](const void* /*nothing*/) {
            for (const auto& entry : pinned) --entry->pins;
          }};
}

void VolumePool::review_overlays(
    const std::function<bool(const std::string&, const std::filesystem::path&)>& is_wanted) {
  for (const auto& entry : open_entries()) {
    if (entry->options.temporary_overlay && !is_wanted(entry->share, entry->real_path))
      entry->is_unwanted = true;
  }
}

Task<VolumePool::Lease> VolumePool::acquire(Wish wish) {
  try {
    co_return co_await try_acquire(wish);
  } catch (const Error& error) {
    if (error.code() != EBUSY) throw;
  }
  co_await make_way_for(wish);
  co_return co_await try_acquire(wish);
}

Task<VolumePool::Lease> VolumePool::try_acquire(Wish wish) {
  const std::shared_ptr<Entry> own = entry_for(wish);
  std::vector<std::shared_ptr<Entry>> candidates = open_entries();
  std::erase_if(candidates, [&](const auto& entry) { return !entry->has_content_for(wish); });
  std::ranges::partition(candidates, [&](const auto& entry) { return entry == own; });
  static constexpr std::array kGrounds{Ground::kInUse, Ground::kSameManner};
  for (const Ground ground : kGrounds) {
    for (const auto& entry : candidates) {
      const Lease lease = co_await reuse(*entry, wish, ground);
      if (lease) co_return lease;
    }
  }
  if (own.use_count() > kMaxWaiters) {
    fail(EAGAIN, "{}: {} clients are waiting for it to open; try later",
         wish.location.path().native(), kMaxWaiters);
  }
  co_return co_await open(*own, wish);
}

Task<VolumePool::Lease> VolumePool::open(Entry& entry, Wish wish) {
  const auto guard = co_await entry.mutex.lock();
  const bool is_outdated = co_await entry.is_outdated(wish.location, openers_);
  if (is_outdated) co_await close(entry);
  if (!entry.volume) {
    entry.file_when_opened =
        co_await offload(openers_, [&] { return wish.location.current_status(); });
    entry.paths_when_opened = wish.options.paths;
    Volume volume =
        co_await run_aside(openers_, [&] { return open_and_assess(wish.location, wish.options); });
    entry.volume = std::make_shared<Volume>(std::move(volume));
    {
      const std::lock_guard lock(mutex_);
      entry.files = entry.volume->files;
    }
    entry.open_volume = entry.volume.get();
    log::debug("{}: opened", wish.location.path().native());
  } else if (entry.paths_when_opened != wish.options.paths) {
    co_await look_up([&] { return try_out(wish.location, wish.options); });
  }
  co_return entry.lease_to(wish.share);
}

// Null unless the volume will do.
Task<VolumePool::Lease> VolumePool::reuse(Entry& entry, Wish wish, Ground ground) {
  const auto guard = co_await entry.mutex.lock();
  if (!entry.volume) co_return nullptr;
  const bool has_manner = entry.has_manner_for(wish);
  const bool is_in_use = entry.users.contains(wish.share) && !entry.is_dispensable();
  if (!(ground == Ground::kInUse ? is_in_use : has_manner)) co_return nullptr;
  const bool is_outdated = co_await entry.is_outdated(wish.location, openers_);
  if (is_outdated) co_return nullptr;
  // Under another name, as with a hard link, an image may lead to other backing files.
  const bool has_name = entry.path == wish.location.path();
  if (!has_name || !has_manner || entry.paths_when_opened != wish.options.paths) {
    const std::vector<FileId> files =
        co_await look_up([&] { return try_out(wish.location, wish.options); });
    if (!has_name && files != entry.volume->files) co_return nullptr;
  }
  if (!has_manner && !std::exchange(entry.has_warned_of_manner, true)) {
    log::warning("{}: it stays open as it was, for as long as it has clients or a written overlay",
                 wish.location.path().native());
  }
  co_return entry.lease_to(wish.share);
}

// A volume that nobody is using may hold the lock: the same file opened in another way, or an
// overlay on it.
Task<> VolumePool::make_way_for(Wish wish) {
  const std::vector<FileId> files =
      co_await look_up([&] { return try_out(wish.location, wish.options); });
  for (const auto& entry : open_entries_using(files)) {
    const auto guard = co_await entry->mutex.lock();
    if (entry->is_dispensable() && (entry->pins == 0 || wish.location.id() == entry->file))
      co_await close(*entry);
  }
}

Task<> VolumePool::close(Entry& entry) {
  for (const Volume::Part& part : entry.volume->parts) {
    try {
      co_await part.disk->close();
      log::debug("{}: closed", part.disk->name());
    } catch (const std::exception& error) {
      log::error("{}", error.what());
      has_failed_ = true;
    }
  }
  co_await offload(openers_, [&] { entry.volume.reset(); });  // close() waits on NFS and FUSE
  entry.forget_volume();
}

Task<> VolumePool::tend(std::shared_ptr<Entry> entry) {
  const auto guard = co_await entry->mutex.lock();
  if (entry->volume) {
    co_await entry->mark_clean_if_idle();
    entry->unused_ticks = entry->is_dispensable() && entry->pins == 0 ? entry->unused_ticks + 1 : 0;
    if (entry->unused_ticks >= (entry->is_removed() ? 1 : kTicksToClose)) co_await close(*entry);
  }
  entry->is_being_tended = false;
}

// Each volume has a task of its own, here and in close_all(), so that one on storage that hangs
// does not keep the others from being flushed.
void VolumePool::tick() {
  for (const auto& entry : open_entries()) {
    if (!entry->is_being_tended.exchange(true)) Scheduler::current().spawn(tend(entry));
  }
}

Task<> VolumePool::close_if_open(std::shared_ptr<Entry> entry) {
  const auto guard = co_await entry->mutex.lock();
  if (entry->volume) co_await close(*entry);
}

Task<bool> VolumePool::close_all() {
  std::vector<Task<>> closing;
  for (const auto& entry : open_entries()) closing.push_back(close_if_open(entry));
  co_await when_all(closing);
  co_return !has_failed_;
}

}  // namespace diskport
