#include "server/exports/volume_pool.h"

#include <algorithm>

#include "io/error.h"
#include "io/log.h"

namespace diskport {
namespace {

// Whether a volume opened one way can stand in for one wanted another way.
bool can_serve(const OpenOptions& opened, OpenOptions wanted) {
  wanted.file.writable |= opened.file.writable;
  wanted.passphrases = opened.passphrases;
  wanted.index = opened.index;
  return opened == wanted;
}

bool is_unchanged(const struct stat& then, const struct stat& now) {
  return then.st_size == now.st_size && then.st_mtim.tv_sec == now.st_mtim.tv_sec &&
         then.st_mtim.tv_nsec == now.st_mtim.tv_nsec;
}

Task<Volume> open_and_assess(const FileLocation& location, const OpenOptions& options) {
  Volume volume = co_await open_volume(location, options);
  co_await warn_of_damage(volume, location.path().native(), options.salvage);
  co_return volume;
}

uint64_t change_count(const Volume& volume) {
  uint64_t changes = 0;
  for (const Volume::Part& part : volume.parts) changes += part.disk->change_count();
  return changes;
}

}  // namespace

// A temporary overlay that has been written to holds the only copy of that data.
bool VolumePool::is_dispensable(const Entry& entry) {
  return entry.volume.use_count() == 1 &&
         (!entry.options.temporary_overlay || change_count(*entry.volume) == 0);
}

VolumePool::Pin VolumePool::pin(const FileLocation& location) {
  const std::shared_ptr<Entry> entry = entry_for(location);
  ++entry->pins;
  entry->was_pinned = true;
  return {entry.get(), [entry](const void* /*entry*/) { --entry->pins; }};
}

std::shared_ptr<VolumePool::Entry> VolumePool::entry_for(const FileLocation& location) {
  const std::lock_guard lock(mutex_);
  for (const auto& entry : entries_) {
    if (location.is_same_file(entry->file)) return entry;
  }
  return entries_.emplace_back(std::make_shared<Entry>(location.status()));
}

// Also forgets the entries that hold nothing and that nobody is about to use.
std::vector<std::shared_ptr<VolumePool::Entry>> VolumePool::open_entries() {
  const std::lock_guard lock(mutex_);
  entries_.remove_if([](const auto& entry) { return entry.use_count() == 1 && !entry->is_open; });
  std::vector<std::shared_ptr<Entry>> result;
  for (const auto& entry : entries_) {
    if (entry->is_open) result.push_back(entry);
  }
  return result;
}

Task<VolumePool::Lease> VolumePool::acquire(const FileLocation& location,
                                            const OpenOptions& options) {
  const std::shared_ptr<Entry> entry = entry_for(location);
  for (bool may_retry = true;; may_retry = false) {
    try {
      const auto guard = co_await entry->mutex.lock();
      // A file that nobody is using may have been rewritten, as by a backup that was still running.
      if (is_dispensable(*entry) &&
          (!can_serve(entry->options, options) ||
           (!entry->volume->is_in_place_writer &&
            !is_unchanged(entry->opened_as, location.current_status())))) {
        co_await close(*entry);
      }
      if (!entry->volume) co_await open(*entry, location, options);
      if (!can_serve(entry->options, options)) {
        fail(EBUSY,
             "{}: it is in use with other settings; its clients must leave before those can change",
             location.path().native());
      }
      entry->unused_ticks = 0;
      co_return entry->volume;
    } catch (const Error& error) {
      if (error.code() != EBUSY || !may_retry) throw;
    }
    co_await close_unused();  // one of them may hold the lock, as an overlay does on its base
  }
}

Task<> VolumePool::open(Entry& entry, const FileLocation& location, const OpenOptions& options) {
  entry.opened_as = location.current_status();
  Volume volume = co_await run_aside([&] { return open_and_assess(location, options); });
  entry.volume = std::make_shared<Volume>(std::move(volume));
  entry.options = options;
  entry.is_open = true;
  log::debug("{}: opened", location.path().native());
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

Task<> VolumePool::close_unused() {
  for (const auto& entry : open_entries()) {
    const auto guard = co_await entry->mutex.lock();
    if (is_dispensable(*entry) && entry->pins == 0) co_await close(*entry);
  }
}

Task<> VolumePool::settle_if_idle(Entry& entry) {
  const uint64_t changes = change_count(*entry.volume);
  if (std::exchange(entry.changes_seen, changes) != changes) entry.idle_ticks = 0;
  if (++entry.idle_ticks != kTicksToSettle) co_return;
  for (const Volume::Part& part : entry.volume->parts) {
    try {
      co_await part.disk->settle();
    } catch (const std::exception& error) {
      log::error("{}", error.what());
    }
  }
}

Task<> VolumePool::tick() {
  for (const auto& entry : open_entries()) {
    const auto guard = co_await entry->mutex.lock();
    if (!entry->volume) continue;
    co_await settle_if_idle(*entry);
    entry->unused_ticks = is_dispensable(*entry) && entry->pins == 0 ? entry->unused_ticks + 1 : 0;
    if (entry->unused_ticks >= (entry->was_pinned ? 1 : kTicksToClose)) co_await close(*entry);
  }
}

Task<bool> VolumePool::close_all() {
  for (const auto& entry : open_entries()) co_await close(*entry);
  co_return !has_failed_;
}

}  // namespace diskport
