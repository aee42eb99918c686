#include "server/exports/image_pool.h"

#include <algorithm>
#include <array>
#include <utility>

#include "formats/image/indexing.h"
#include "formats/image/top_file.h"
#include "io/base/assert.h"
#include "io/base/log.h"
#include "server/exports/pool_entry.h"
#include "server/net/control_address.h"

namespace diskport {
namespace {

// When a client gives up on a slow open, its task goes on waiting. This limits how many such tasks
// the client's retries can leave on one entry.
constexpr long kMaxWaiters = 1024;

Task<OpenedImage> open_and_warn_of_damage(const Location& location, const OpenOptions& options) {
  OpenedImage image = co_await open_image(location, options);
  co_await warn_of_damage(image, location.name(), options.salvage);
  co_return image;
}

// Returns the files that open_image() would use. Fails if open_image() would, as far as the headers
// can tell without a lock being taken.
Task<std::vector<FileId>> files_to_open(const Location& location, const OpenOptions& options) {
  const std::vector<ProbedFile> probed_files = co_await peek_at_chain(location, options);
  co_return files_of(probed_files);
}

}  // namespace

std::shared_ptr<ImagePool::Entry> ImagePool::entry_for(OpenRequest request) {
  const FileId file = request.location.id();
  const std::lock_guard lock(mutex_);
  for (auto [each, end] = entries_.equal_range(file); each != end; ++each) {
    if (each->second->is_made_for(request)) return each->second;
  }
  return entries_.emplace(file, std::make_shared<Entry>(request))->second;
}

// Also deletes the closed entries that no pin or task refers to.
std::vector<std::shared_ptr<ImagePool::Entry>> ImagePool::open_entries() {
  const std::lock_guard lock(mutex_);
  std::erase_if(entries_, [](const auto& each) {
    return each.second.use_count() == 1 && !each.second->is_open();
  });
  std::vector<std::shared_ptr<Entry>> open;
  for (const auto& [file, entry] : entries_) {
    if (entry->is_open()) open.push_back(entry);
  }
  return open;
}

std::vector<std::shared_ptr<ImagePool::Entry>> ImagePool::open_entries_of(const FileId& file) {
  const std::lock_guard lock(mutex_);
  std::vector<std::shared_ptr<Entry>> open;
  for (auto [each, end] = entries_.equal_range(file); each != end; ++each) {
    if (each->second->is_open()) open.push_back(each->second);
  }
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

std::shared_ptr<ImagePool::Entry> ImagePool::writer_of(const FileId& file) {
  for (const auto& entry : open_entries_of(file)) {
    if (!entry->is_writer) continue;
    entry->is_asked_for = true;
    return entry;
  }
  return nullptr;
}

Task<ImagePool::Custody> ImagePool::take_custody(FileId file) {
  const std::shared_ptr<Entry> entry = writer_of(file);
  AsyncMutex::Guard guard;
  if (entry) guard = co_await entry->mutex.lock();
  if (!entry || !entry->is_writer) fail(EAGAIN, "its server has just closed it; try again");
  co_return Custody(*this, entry, std::move(guard));
}

const OpenedImage& ImagePool::Custody::image() const { return *entry_->image; }

ImagePool::Lease ImagePool::Custody::lease() const { return entry_->image; }

bool ImagePool::Custody::is_leased() const { return entry_->usage().is_leased; }

Task<> ImagePool::Custody::change(std::function<Task<>(OpenedImage&)> edit) {
  const auto image = std::make_shared<OpenedImage>(*entry_->image);
  const std::exception_ptr failure = co_await failure_of(edit(*image));
  if (image->is_broken)
    log::error("{}: it cannot be opened again after an edit, so its clients get errors",
               entry_->place().name);
  std::erase_if(entry_->earlier_images, [](const auto& earlier) { return earlier.expired(); });
  entry_->earlier_images.emplace_back(std::exchange(entry_->image, image));
  pool_->take_note_of_image(*entry_);
  if (failure) std::rethrow_exception(failure);
}

// REQUIRES: the entry's mutex is held, and it has an image.
void ImagePool::take_note_of_image(Entry& entry) {
  {
    const std::lock_guard lock(mutex_);
    entry.files = entry.image->files;
  }
  entry.image_identity = entry.image->identity();
  const TopFile* top = entry.image->top.get();
  entry.is_writer = top != nullptr;
  entry.is_restoring = top != nullptr && top->restoring;
  if (top == nullptr || (entry.advertisement && top->location->id() == entry.place().file)) return;
  {
    const std::lock_guard lock(mutex_);
    auto filed = entries_.lower_bound(entry.place().file);
    while (filed->second.get() != &entry) ++filed;
    auto node = entries_.extract(filed);
    entry.set_place(*top->location);
    node.key() = entry.place().file;
    entries_.insert(std::move(node));
  }
  entry.advertisement = advertise_image(top->location->id());
}

std::vector<FileId> ImagePool::unfinished_restores() {
  std::vector<FileId> files;
  for (const auto& entry : open_entries()) {
    if (entry->is_restoring) files.push_back(entry->place().file);
  }
  return files;
}

LocationPtr ImagePool::keep(LocationPtr location) {
  const Location* kept = location.get();
  const auto drop_on_a_thread =
      [this, owner = new LocationPtr(std::move(location))](const Location* /*kept*/) {
        open_threads_.submit([owner] { delete owner; });
      };
  return {kept, drop_on_a_thread};
}

ImagePool::Pin ImagePool::pin(OpenRequest request, const Lease& lease) {
  // The lease may come from another entry than the request's own, such as a writer that serves a
  // reader, so both are pinned.
  std::vector<std::shared_ptr<Entry>> pinned = open_entries_of(request.location.id());
  std::erase_if(pinned,
                [&](const auto& entry) { return entry->image_identity != lease->identity(); });
  pinned.push_back(entry_for(request));
  for (const auto& entry : pinned) entry->lifecycle.on_pinned();
  return {nullptr, [pinned](const void* /*nothing*/) {
            for (const auto& entry : pinned) entry->lifecycle.on_unpinned();
          }};
}

void ImagePool::review_overlays(
    const std::function<bool(const std::string&, const std::string&)>& is_wanted) {
  for (const auto& entry : open_entries()) {
    if (!entry->options.temporary_overlay) continue;
    if (is_wanted(entry->source, entry->place().canonical_name)) {
      entry->lifecycle.on_export_served();
    } else {
      entry->lifecycle.on_export_removed();
    }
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

Task<bool> ImagePool::is_in_use(
    std::string source, std::function<bool(const FileId&, const std::string&)> is_its_file) {
  const std::vector<std::shared_ptr<Entry>> entries = open_entries();
  for (const auto& entry : entries) {
    if (!is_its_file(entry->place().file, entry->place().canonical_name)) continue;
    const auto guard = co_await entry->mutex.lock();
    if (entry->lifecycle.may_reuse(ReuseReason::kStillNeeded, source, false, entry->usage()))
      co_return true;
  }
  co_return false;
}

Task<ImagePool::Lease> ImagePool::try_acquire(OpenRequest request) {
  const std::shared_ptr<Entry> own = entry_for(request);
  std::vector<std::shared_ptr<Entry>> candidates = open_entries_of(request.location.id());
  std::erase_if(candidates, [&](const auto& entry) { return !entry->has_content_for(request); });
  std::ranges::partition(candidates, [&](const auto& entry) { return entry == own; });
  // An image that the source still needs comes first, whatever its mode, so that all clients of one
  // export see the same data.
  static constexpr std::array kReasons{ReuseReason::kStillNeeded, ReuseReason::kSameMode};
  for (const ReuseReason reason : kReasons) {
    for (const auto& entry : candidates) {
      const Lease lease = co_await reuse(*entry, request, reason);
      if (lease) co_return lease;
    }
  }
  // Each waiting task holds a reference to the entry.
  if (own.use_count() > kMaxWaiters) {
    fail(EAGAIN, "{}: {} clients are waiting for it to open; try later", request.location.name(),
         kMaxWaiters);
  }
  co_return co_await open(*own, request);
}

// An image that has to be indexed waits for its turn here, where that takes no thread.
Task<OpenedImage> ImagePool::open_in_turn(const Location& location, OpenOptions options) {
  const auto open = [&] { return open_and_warn_of_damage(location, options); };
  options.index.may_be_built = false;
  try {
    co_return co_await run_aside(open_threads_, open);
  } catch (const IndexNeeded&) {
    options.index.may_be_built = true;
  }
  AsyncMutex& turns = location.is_remote() ? remote_indexing_ : indexing_;
  const auto turn = co_await turns.lock();
  if (runtime_.is_stopping) fail(ECANCELED, "{}: the server is stopping", location.name());
  co_return co_await run_aside(open_threads_, open);
}

// Opens the entry's image, unless a task that held the mutex earlier has done so.
Task<ImagePool::Lease> ImagePool::open(Entry& entry, OpenRequest request) {
  const auto guard = co_await entry.mutex.lock();
  const bool must_reopen = co_await is_outdated(entry, request.location);
  if (must_reopen) co_await close(entry);
  if (!entry.is_open()) {
    // The stamp is taken first, so that a change during the open makes the image outdated.
    entry.stamp_when_opened =
        co_await offload(open_threads_, [&] { return request.location.stamp(); });
    entry.paths_when_opened = request.options.paths;
    OpenOptions options = request.options;
    options.keeper = keeper_;
    options.overlay_name = request.source + " " + request.location.id();
    OpenedImage image = co_await open_in_turn(request.location, options);
    if (request.location.is_remote() && request.location.is_read_only())
      image.remote_version = entry.stamp_when_opened.content_version;
    entry.image = std::make_shared<OpenedImage>(std::move(image));
    take_note_of_image(entry);
    // This comes last, because other threads rely on the fields above once the entry is open.
    entry.lifecycle.on_opened(entry.is_writer || entry.image->served);
    log::debug("{}: opened", request.location.name());
  } else if (entry.paths_when_opened != request.options.paths) {
    // This fails if the request's path policy forbids a file that the image names.
    co_await look_up([&] { return files_to_open(request.location, request.options); });
  }
  co_return entry.lease_to(request.source);
}

// Returns null unless the entry's image is open and can serve the request for the given reason.
Task<ImagePool::Lease> ImagePool::reuse(Entry& entry, OpenRequest request, ReuseReason reason) {
  const auto guard = co_await entry.mutex.lock();
  const bool has_mode = entry.has_mode_for(request);
  if (!entry.lifecycle.may_reuse(reason, request.source, has_mode, entry.usage()))
    co_return nullptr;
  const bool must_reopen = co_await is_outdated(entry, request.location);
  if (must_reopen) co_return nullptr;
  // A request that differs from the one that opened the image must pass the checks of its own
  // options. Under another name, such as a hard link, the file may also name other backing files.
  const bool has_name = entry.place().name == request.location.name();
  if (!has_name || !has_mode || entry.paths_when_opened != request.options.paths) {
    const std::vector<FileId> files =
        co_await look_up([&] { return files_to_open(request.location, request.options); });
    if (!has_name && files != entry.image->files) co_return nullptr;
  }
  if (!has_mode && !std::exchange(entry.has_warned_of_mode, true)) {
    log::warning("{}: it stays open as it was, for as long as it has clients or a written overlay",
                 request.location.name());
  }
  co_return entry.lease_to(request.source);
}

// Closes the dispensable images that may hold a lock that the request needs, such as the same file
// in another mode, or an image that has it as a backing file.
Task<> ImagePool::make_way_for(OpenRequest request) {
  const std::vector<FileId> files =
      co_await look_up([&] { return files_to_open(request.location, request.options); });
  for (const auto& entry : open_entries_using(files)) {
    const auto guard = co_await entry->mutex.lock();
    const bool is_for_same_file = request.location.id() == entry->place().file;
    if (entry->lifecycle.may_evict(is_for_same_file, entry->usage())) co_await close(*entry);
  }
}

// REQUIRES: the entry's mutex is held.
Task<bool> ImagePool::is_outdated(const Entry& entry, const Location& location) {
  using Freshness = EntryLifecycle::Freshness;
  const Freshness freshness = entry.lifecycle.freshness(entry.usage());
  if (freshness != Freshness::kDependsOnFile) co_return freshness == Freshness::kOutdated;
  const FileStamp now = co_await offload(open_threads_, [&] { return location.stamp(); });
  co_return now.size != entry.stamp_when_opened.size ||
      now.content_version != entry.stamp_when_opened.content_version;
}

// REQUIRES: the entry's mutex is held and its image is open.
Task<> ImagePool::close(Entry& entry) {
  DISKPORT_SLOW_ASSERT(entry.mutex.is_held());
  DISKPORT_ASSERT(entry.image != nullptr);
  for (const PartDisk& part : entry.image->parts) {
    try {
      co_await part.disk->close();
      log::debug("{}: closed", part.disk->name());
    } catch (const std::exception& error) {
      log::error("{}", error.what());
      has_failed_to_close_ = true;
    }
  }
  // The identity goes first, because another image may get it as soon as this one is freed.
  entry.image_identity = nullptr;
  entry.is_writer = entry.is_restoring = false;
  entry.advertisement = UniqueFd();
  // Closing a descriptor can block on NFS and FUSE, so a thread does it. The entry counts as open
  // until then, so that make_way_for() finds it and waits for its locks to be released.
  co_await offload(open_threads_, [&] { entry.image.reset(); });

  entry.has_warned_of_mode = false;
  entry.lifecycle.on_closed();
}

// REQUIRES: the entry's mutex is held and its image is open.
Task<> ImagePool::mark_clean(Entry& entry) {
  DISKPORT_SLOW_ASSERT(entry.mutex.is_held());
  for (const PartDisk& part : entry.image->parts) {
    try {
      co_await part.disk->mark_clean();
    } catch (const std::exception& error) {
      log::error("{}", error.what());
      entry.lifecycle.on_mark_clean_failed();
    }
  }
}

// A failure is logged only once, since storage that is full would fail each attempt.
Task<> ImagePool::commit(Entry& entry, Lease image) {
  try {
    for (const PartDisk& part : image->parts) co_await part.disk->flush();
    entry.has_failed_to_commit = false;
  } catch (const std::exception& error) {
    if (!std::exchange(entry.has_failed_to_commit, true)) log::error("{}", error.what());
  }
}

Task<> ImagePool::tick_entry(std::shared_ptr<Entry> entry) {
  auto guard = co_await entry->mutex.lock();
  if (entry->is_open()) {
    if (entry->lifecycle.tick_to_mark_clean(entry->usage().change_count))
      co_await mark_clean(*entry);
    // The usage is sampled again, because clients may have written or left in the meantime.
    const bool is_due =
        entry->lifecycle.tick_to_close(entry->usage()) && !entry->is_asked_for.exchange(false);
    if (is_due || (entry->image->is_broken && !entry->usage().is_leased)) co_await close(*entry);
  }
  if (entry->is_open() && entry->lifecycle.tick_to_commit(entry->usage())) {
    // A busy disk takes long to sync, and new clients must not wait for that.
    Task<> committing = commit(*entry, entry->image);
    guard.reset();
    co_await committing;
  }
  entry->has_tick_task = false;
}

// Each image has a task of its own, here and in close_all(), so that one on storage that hangs
// does not keep the others from being flushed.
void ImagePool::tick() {
  for (const auto& entry : open_entries()) {
    if (!entry->has_tick_task.exchange(true)) Scheduler::current().spawn(tick_entry(entry));
  }
}

Task<std::vector<ImagePool::WrittenOverlay>> ImagePool::written_overlays() {
  std::vector<WrittenOverlay> overlays;
  const std::vector<std::shared_ptr<Entry>> entries = open_entries();
  for (const auto& entry : entries) {
    if (!entry->options.temporary_overlay) continue;
    const auto guard = co_await entry->mutex.lock();
    if (entry->usage().change_count != 0)
      overlays.push_back({entry->source, entry->place().canonical_name});
  }
  co_return overlays;
}

Task<> ImagePool::require_modes_as_asked() {
  const std::vector<std::shared_ptr<Entry>> entries = open_entries();
  for (const auto& entry : entries) {
    const auto guard = co_await entry->mutex.lock();
    if (entry->has_warned_of_mode) {
      fail(EBUSY,
           "{}: it is still open as it was before a reload; wait until its clients have left, or "
           "restart the server",
           entry->place().name);
    }
  }
}

Task<> ImagePool::flush_entry(std::shared_ptr<Entry> entry, bool marks_clean) {
  if (!entry->is_writer && !entry->options.temporary_overlay) co_return;
  auto guard = co_await entry->mutex.lock();
  const Lease image = entry->image;
  if (!image) co_return;
  if (!marks_clean) guard.reset();
  for (const PartDisk& part : image->parts) {
    co_await part.disk->flush();
    if (marks_clean) co_await part.disk->mark_clean();
  }
}

Task<> ImagePool::flush_all(bool marks_clean) {
  std::vector<Task<>> flushing;
  for (const auto& entry : open_entries()) flushing.push_back(flush_entry(entry, marks_clean));
  co_await when_all(flushing);
}

Task<> ImagePool::close_if_open(std::shared_ptr<Entry> entry) {
  const auto guard = co_await entry->mutex.lock();
  if (entry->is_open()) co_await close(*entry);
}

Task<bool> ImagePool::close_all() {
  std::vector<Task<>> closing;
  for (const auto& entry : open_entries()) closing.push_back(close_if_open(entry));
  co_await when_all(closing);
  co_return !has_failed_to_close_;
}

}  // namespace diskport
