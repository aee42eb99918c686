#include "formats/block/frozen_view.h"

#include <optional>

#include "formats/block/copy_on_write.h"
#include "formats/block/disk.h"
#include "io/async/offload.h"

namespace diskport {

FrozenView::FrozenView(std::shared_ptr<Disk> source, std::shared_ptr<Disk> store,
                       std::shared_ptr<const DirtyBitmap> wanted)
    : source_(std::move(source)),
      size_(source_->size()),
      wanted_(std::move(wanted)),
      saved_(size_, kUnit),
      store_(std::move(store)) {
  DISKPORT_ASSERT(is_aligned(wanted_->granularity(), kUnit) && store_->size() >= size_);
}

void FrozenView::require_not_failed() const {
  const std::lock_guard lock(failure_mutex_);
  if (failure_) std::rethrow_exception(failure_);
}

void FrozenView::require_shown(GuestOffset offset, uint64_t length) const {
  require_not_failed();
  if (length != 0 && fits(offset.value(), length, size_) && offset.value() >= wanted_from_) {
    const DirtyBitmap::Extent wanted = wanted_->extent_at(offset, length);
    if (wanted.is_dirty && wanted.length == length) return;
  }
  fail(EINVAL, "{}: the {} bytes at offset {} have not been kept", source_->name(), length, offset);
}

// Once the view has failed, changes no longer wait for its readers. So each looks again at its end.
Task<> FrozenView::read(GuestOffset offset, Bytes into) {
  RangeLock::Claim claim(units_, offset.value(), offset.value() + into.size(), RangeLock::kShared);
  co_await claim.granted();
  require_shown(offset, into.size());
  while (!into.empty()) {
    const DirtyBitmap::Extent saved = saved_.extent_at(offset, into.size());
    Disk& holder = saved.is_dirty ? *store_ : *source_;
    co_await holder.read(offset, into.first(saved.length));
    offset += saved.length;
    into = into.subspan(saved.length);
  }
  require_not_failed();
}

Task<std::vector<BlockStatus>> FrozenView::status(GuestOffset offset, uint64_t length,
                                                  size_t max_entries) {
  // Changes to the range wait for the answer, so this bounds how long that takes.
  constexpr uint64_t kMaxLength = 1 * kGiB;
  length = std::min(length, kMaxLength);
  RangeLock::Claim claim(units_, offset.value(), offset.value() + length, RangeLock::kShared);
  co_await claim.granted();
  require_shown(offset, length);
  const DirtyBitmap::Extent saved = saved_.extent_at(offset, length);
  Disk& holder = saved.is_dirty ? *store_ : *source_;
  std::vector<BlockStatus> entries = co_await holder.status(offset, saved.length, max_entries);
  require_not_failed();
  co_return entries;
}

Task<> FrozenView::release_before(GuestOffset offset) {
  const uint64_t begin = wanted_from_;
  const uint64_t end = align_down(std::min(offset.value(), size_), kUnit);
  if (end <= begin) co_return;
  wanted_from_ = end;
  RangeLock::Claim claim(units_, begin, end, RangeLock::kExclusive);
  co_await claim.granted();
  const DirtyBitmap::Extent saved = saved_.extent_at(GuestOffset(begin), end - begin);
  if (has_failed_ || (!saved.is_dirty && saved.length == end - begin)) co_return;
  co_await store_->trim(GuestOffset(begin), end - begin);
  co_await store_->flush();
}

// The extent counts as dirty if it is wanted and has not been saved.
DirtyBitmap::Extent FrozenView::unsaved_at(GuestOffset offset, GuestOffset end) const {
  const DirtyBitmap::Extent wanted = wanted_->extent_at(offset, end - offset);
  if (!wanted.is_dirty) return wanted;
  const DirtyBitmap::Extent saved = saved_.extent_at(offset, wanted.length);
  return {.length = saved.length, .is_dirty = !saved.is_dirty};
}

Task<> FrozenView::preserve(GuestOffset offset, uint64_t length) {
  const GuestOffset begin = std::max(offset.aligned_down(kUnit), GuestOffset(wanted_from_));
  const GuestOffset end = std::min((offset + length).aligned_up(kUnit), GuestOffset(size_));
  if (has_failed_ || begin >= end) co_return;
  if (const auto first = unsaved_at(begin, end); !first.is_dirty && first.length == end - begin)
    co_return;
  std::optional<Error> failure;
  try {
    co_await save(begin, end);
  } catch (const Error& error) {
    failure.emplace(error);
  } catch (const std::bad_alloc&) {
    failure.emplace(ENOMEM, "its server is out of memory");
  }
  if (failure) co_await abandon(*failure);
}

Task<> FrozenView::save(GuestOffset offset, GuestOffset end) {
  constexpr size_t kMaxEntries = 64;
  RangeLock::Claim claim(units_, offset.value(), end.value(), RangeLock::kExclusive);
  co_await claim.granted();
  const Buffer buffer(std::min(end - offset, kCopyBufferSize));
  while (offset < end && !has_failed_) {
    const GuestOffset first = offset;
    const DirtyBitmap::Extent unsaved = unsaved_at(first, end);
    if (!unsaved.is_dirty) offset += unsaved.length;
    while (offset < first + unsaved.length) {
      const std::vector<BlockStatus> entries =
          co_await source_->status(offset, first + unsaved.length - offset, kMaxEntries);
      for (const BlockStatus& entry : entries) {
        if (!entry.is_zero) co_await copy_to_store(offset, entry.length, buffer.bytes());
        offset += entry.length;
      }
    }
    if (unsaved.is_dirty) saved_.mark(first, unsaved.length);
  }
}

Task<> FrozenView::copy_to_store(GuestOffset offset, uint64_t length, Bytes buffer) {
  for (uint64_t done = 0; done < length; done += buffer.size()) {
    const Bytes piece = buffer.first(std::min<uint64_t>(buffer.size(), length - done));
    co_await source_->read(offset + done, piece);
    if (is_all_zero(piece)) continue;
    has_saved_data_ = true;
    co_await store_->write(offset + done, piece);
  }
}

void FrozenView::note_failure(const Error& cause) {
  const std::lock_guard lock(failure_mutex_);
  if (!failure_) failure_ = std::make_exception_ptr(cause);
  has_failed_ = true;
}

Task<> FrozenView::abandon(Error cause) {
  note_failure(cause);
  RangeLock::Claim everything(units_, 0, UINT64_MAX, RangeLock::kExclusive);
  co_await everything.granted();
  // Closing the store's file deletes it, which may block.
  if (store_) co_await run_blocking([this] { store_.reset(); });
  has_saved_data_ = false;
}

void FrozenViews::add(const std::shared_ptr<Preserver>& view) {
  std::erase_if(views_, [](const auto& earlier) { return earlier.expired(); });
  views_.push_back(view);
}

Task<> FrozenViews::preserve(GuestOffset offset, uint64_t length) const {
  for (const std::weak_ptr<Preserver>& each : views_) {
    const std::shared_ptr<Preserver> view = each.lock();
    if (view) co_await view->preserve(offset, length);
  }
}

Task<bool> FrozenViews::make_room() const {
  const Error cause(ENOSPC, Message::of("the image's storage is full, so its old data was dropped "
                                        "to make room for the guest; free some space, or {}",
                                        Remedy::kOtherScratchDirectory));
  bool has_made_room = false;
  for (const std::weak_ptr<Preserver>& each : views_) {
    const std::shared_ptr<Preserver> view = each.lock();
    if (!view || !view->has_saved_data()) continue;
    co_await view->abandon(cause);
    has_made_room = true;
  }
  co_return has_made_room;
}

}  // namespace diskport
