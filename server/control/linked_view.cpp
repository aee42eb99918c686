#include "server/control/linked_view.h"

#include "formats/block/frozen_view.h"
#include "io/async/offload.h"
#include "io/base/log.h"

namespace diskport::control {

LinkedView::~LinkedView() {
  try {
    ask("close", Json::object());
  } catch (const std::exception& error) {
    log::debug("{}", error.what());
  }
}

Json LinkedView::ask(const char* kind, Json request, std::span<const Bytes> payload) const {
  request["view"] = index_;
  return link_->ask(kind, std::move(request), {.file = name_, .payload = payload});
}

void LinkedView::note_progress(GuestOffset wanted_from, uint64_t done, uint64_t total) {
  const std::lock_guard lock(mutex_);
  wanted_from_ = wanted_from;
  done_ = done;
  total_ = total;
}

Task<size_t> LinkedView::read_some(HostOffset offset, Bytes into) {
  into = into.first(std::min<uint64_t>(into.size(), size_ - std::min(size_, offset.value())));
  for (uint64_t done = 0; done < into.size(); done += kMaxReadSize)
    co_await read_in_turn(offset + done,
                          into.subspan(done, std::min(kMaxReadSize, into.size() - done)));
  co_return into.size();
}

Task<> LinkedView::read_in_turn(HostOffset offset, Bytes into) {
  Read read{offset, into};
  {
    const std::lock_guard lock(mutex_);
    waiting_.push_back(&read);
  }
  co_await Yield();
  const auto turn = co_await turn_.lock();
  while (!read.is_done) co_await run_blocking([this] { send_waiting_reads(); });
  if (read.failure) std::rethrow_exception(read.failure);
}

void LinkedView::send_waiting_reads() {
  std::vector<Read*> reads;
  std::vector<Bytes> payload;
  std::unique_lock lock(mutex_);
  Json request{{"wanted-from", wanted_from_.value()}, {"done", done_}, {"total", total_}};
  for (uint64_t room = kMaxReadSize;
       !waiting_.empty() && reads.size() < kMaxRanges && waiting_.front()->into.size() <= room;
       waiting_.pop_front()) {
    const Read& read = *reads.emplace_back(waiting_.front());
    request["ranges"].push_back({{"offset", read.offset.value()}, {"length", read.into.size()}});
    room -= payload.emplace_back(read.into).size();
  }
  lock.unlock();
  std::exception_ptr failure;
  try {
    ask("read", std::move(request), payload);
  } catch (...) {
    failure = std::current_exception();
  }
  for (Read* read : reads) {
    read->failure = failure;
    read->is_done = true;
  }
}

void LinkedView::fetch_extents(HostOffset offset, uint64_t length) {
  const Json reply = ask("status", {{"offset", offset.value()}, {"length", length}});
  extents_.clear();
  for (bool is_hole = false; const Json& each : list_in(reply, "lengths")) {
    const FileExtent extent{.length = as_number(each, length), .is_hole = is_hole};
    if (extent.length != 0) extents_[offset += extent.length] = extent;
    length -= extent.length;
    is_hole = !is_hole;
  }
  if (extents_.empty()) fail(EPROTO, "{}: its server does not describe it", name_);
}

Task<FileExtent> LinkedView::extent_at(HostOffset offset, uint64_t length) {
  if (offset.value() >= size_) co_return co_await File::extent_at(offset, length);
  const auto turn = co_await turn_.lock();
  auto known = extents_.upper_bound(offset);
  if (known == extents_.end() || known->first - offset > known->second.length) {
    co_await run_blocking([&] { fetch_extents(offset, std::min(length, size_ - offset.value())); });
    known = extents_.begin();
  }
  co_return FileExtent{.length = std::min(length, known->first - offset),
                       .is_hole = known->second.is_hole};
}

std::shared_ptr<DirtyBitmap> LinkedView::fetch_changes() const {
  auto changes = std::make_shared<DirtyBitmap>(size_, FrozenView::kUnit);
  for (uint64_t offset = 0, start = 0; offset < size_; start = offset) {
    const Json reply = ask("changes", {{"offset", offset}});
    for (bool is_dirty = true; const Json& each : list_in(reply, "lengths")) {
      const uint64_t length = as_number(each, size_ - offset);
      if (is_dirty) changes->mark(GuestOffset(offset), length);
      offset += length;
      is_dirty = !is_dirty;
    }
    if (offset == start) fail(EPROTO, "{}: its server does not describe it", name_);
  }
  return changes;
}

}  // namespace diskport::control
