#include "server/exports/volume_pool.h"

#include <algorithm>

#include "io/log.h"

namespace diskport {
namespace {

Task<Volume> open_and_assess(const FileLocation& location, const OpenOptions& options) {
  Volume volume = co_await open_volume(location, options);
  co_await warn_of_damage(volume, location.path().native(), options.salvage);
  co_return volume;
}

// Fails where opening would, as far as that can be told without taking a lock.
Task<> try_out(const FileLocation& location, OpenOptions options) {
  options.file.locked = false;
  std::vector<Layer> layers;
  co_await find_layers(location, options, layers);
}

bool is_unchanged(const struct stat& then, const struct stat& now) {
  return then.st_size == now.st_size && then.st_mtim.tv_sec == now.st_mtim.tv_sec &&
         then.st_mtim.tv_nsec == now.st_mtim.tv_nsec;
}

}  // namespace

struct VolumePool::Entry {
  explicit Entry(Wish wish)
      : file(wish.location.status()), options(wish.options), share(wish.share) {}

  bool suits(Wish wish) const {
    OpenOptions wanted = wish.options;
    wanted.passphrases = options.passphrases;
    wanted.index = options.index;
    wanted.paths = options.paths;  // lease() sees to those
    if (is_open && options.file.writable && !wanted.file.writable) wanted.file = options.file;
    return wish.location.is_same_file(file) && wanted == options &&
           (!options.temporary_overlay || share == wish.share);
  }

  uint64_t change_count() const {
    uint64_t changes = 0;
    for (const Volume::Part& part : volume->parts) changes += part.disk->change_count();
    return changes;
  }

  // An overlay that has been written to holds the only copy of that, until its export is removed.
  bool is_dispensable() const {
    const bool is_removed = was_pinned && pins == 0;
    return volume.use_count() == 1 &&
           (!options.temporary_overlay || change_count() == 0 || is_removed);
  }

  Task<> settle_if_idle() {
    if (const uint64_t changes = change_count(); std::exchange(changes_seen, changes) != changes)
      idle_ticks = 0;
    if (++idle_ticks != kTicksToSettle) co_return;
    for (const Volume::Part& part : volume->parts) {
      try {
        co_await part.disk->settle();
      } catch (const std::exception& error) {
        log::error("{}", error.what());
      }
    }
  }

  const struct stat file;
  const OpenOptions options;
  const std::string share;
  std::atomic<bool> is_open = false;
  std::atomic<int> pins = 0;
  std::atomic<bool> was_pinned = false;

  AsyncMutex mutex;  // guards the rest
  std::shared_ptr<Volume> volume;
  struct stat file_when_opened{};
  PathPolicy paths_when_opened;
  uint64_t changes_seen = 0;
  unsigned idle_ticks = 0;
  unsigned unused_ticks = 0;
};

std::shared_ptr<VolumePool::Entry> VolumePool::entry_for(Wish wish) {
  const std::lock_guard lock(mutex_);
  std::shared_ptr<Entry> found;
  for (const auto& entry : entries_) {
    if (entry->suits(wish) && (!found || entry->is_open)) found = entry;
  }
  return found ? found : entries_.emplace_back(std::make_shared<Entry>(wish));
}

// Also forgets the entries that hold nothing and that nobody is about to use.
std::vector<std::shared_ptr<VolumePool::Entry>> VolumePool::open_entries() {
  const std::lock_guard lock(mutex_);
  entries_.remove_if([](const auto& entry) { return entry.use_count() == 1 && !entry->is_open; });
  std::vector<std::shared_ptr<Entry>> open;
  std::ranges::copy_if(entries_, std::back_inserter(open),
                       [](const auto& entry) { return entry->is_open.load(); });
  return open;
}

VolumePool::Pin VolumePool::pin(Wish wish) {
  const std::shared_ptr<Entry> entry = entry_for(wish);
  ++entry->pins;
  entry->was_pinned = true;
  return {entry.get(), [entry](const void* /*entry*/) { --entry->pins; }};
}

Task<VolumePool::Lease> VolumePool::acquire(Wish wish) {
  const std::shared_ptr<Entry> entry = entry_for(wish);
  try {
    co_return co_await lease(*entry, wish);
  } catch (const Error& error) {
    if (error.code() != EBUSY) throw;
  }
  co_await make_way_for(wish);
  co_return co_await lease(*entry, wish);
}

Task<VolumePool::Lease> VolumePool::lease(Entry& entry, Wish wish) {
  const auto guard = co_await entry.mutex.lock();
  // A file that nobody is using may have been rewritten, as by a backup that was still running.
  if (entry.is_dispensable() && !entry.volume->is_in_place_writer &&
      !is_unchanged(entry.file_when_opened, wish.location.current_status())) {
    co_await close(entry);
  }
  if (!entry.volume) {
    OpenOptions options = wish.options;
    options.file = entry.options.file;
    entry.file_when_opened = wish.location.current_status();
    entry.paths_when_opened = options.paths;
    Volume volume =
        co_await run_aside(openers_, [&] { return open_and_assess(wish.location, options); });
    entry.volume = std::make_shared<Volume>(std::move(volume));
    entry.is_open = true;
    log::debug("{}: opened", wish.location.path().native());
  } else if (entry.paths_when_opened != wish.options.paths) {
    co_await look_up([&] { return try_out(wish.location, wish.options); });
  }
  entry.unused_ticks = 0;
  co_return entry.volume;
}

// A volume that nobody is using may hold the lock: the same file opened in another way, or an
// overlay on it.
Task<> VolumePool::make_way_for(Wish wish) {
  co_await look_up([&] { return try_out(wish.location, wish.options); });
  for (const auto& entry : open_entries()) {
    const auto guard = co_await entry->mutex.lock();
    if (entry->is_dispensable() && (entry->pins == 0 || wish.location.is_same_file(entry->file)))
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
  entry.is_open = false;
  entry.volume.reset();
}

Task<> VolumePool::tick() {
  for (const auto& entry : open_entries()) {
    const auto guard = co_await entry->mutex.lock();
    if (!entry->volume) continue;
    co_await entry->settle_if_idle();
    entry->unused_ticks = entry->is_dispensable() && entry->pins == 0 ? entry->unused_ticks + 1 : 0;
    if (entry->unused_ticks >= (entry->was_pinned ? 1 : kTicksToClose)) co_await close(*entry);
  }
}

Task<bool> VolumePool::close_all() {
  for (const auto& entry : open_entries()) co_await close(*entry);
  co_return !has_failed_;
}

}  // namespace diskport
