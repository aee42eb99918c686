#pragma once

#include <deque>

#include "formats/block/dirty_bitmap.h"
#include "formats/image/servers.h"
#include "io/async/async_mutex.h"
#include "server/control/link.h"

namespace diskport::control {

// A command's end of a frozen view. Reads that wait at the same time go in one request, so that the
// server's storage gets them together. The destructor closes the view, and may block. Thread-safe.
class LinkedView final : public ServedView {
 public:
  LinkedView(std::shared_ptr<Link> link, size_t index, std::string name, uint64_t size)
      : link_(std::move(link)), index_(index), name_(std::move(name)), size_(size) {}
  ~LinkedView() override;

  const std::string& name() const override { return name_; }
  uint64_t size() const override { return size_; }
  bool finds_holes_quickly() const override { return false; }
  Task<size_t> read_some(HostOffset offset, Bytes into) override;
  Task<FileExtent> extent_at(HostOffset offset, uint64_t length) override;
  void note_progress(GuestOffset wanted_from, uint64_t done, uint64_t total) override;

  // Returns what the view shows, if that is only what a bitmap has marked. May block.
  std::shared_ptr<DirtyBitmap> fetch_changes() const;

 private:
  struct Read {
    HostOffset offset;
    Bytes into;
    bool is_done = false;
    std::exception_ptr failure{};
  };

  Json ask(const char* kind, Json request, std::span<const Bytes> payload = {}) const;
  Task<> read_in_turn(HostOffset offset, Bytes into);
  void send_waiting_reads();
  void fetch_extents(HostOffset offset, uint64_t length);

  const std::shared_ptr<Link> link_;
  const size_t index_;
  const std::string name_;
  const uint64_t size_;

  AsyncMutex
      turn_;  // It is held for each request. It guards the extents, and the end of each Read.
  std::map<HostOffset, FileExtent>
      extents_;  // The last that the server has described, by their ends.

  std::mutex mutex_;  // Guards the fields below.
  std::deque<Read*> waiting_;
  GuestOffset wanted_from_;
  uint64_t done_ = 0;
  uint64_t total_ = 0;
};

}  // namespace diskport::control
