#include "io/file/pipe.h"

#include <fcntl.h>

#include <array>
#include <cerrno>

#include "io/base/assert.h"

namespace diskport {

std::unique_ptr<Pipe> Pipe::create() {
  constexpr int kCapacity = 1 * kMiB;  // the most that Linux gives an ordinary user by default
  std::array<int, 2> ends{};
  if (pipe2(ends.data(), O_CLOEXEC | O_NONBLOCK) != 0) return nullptr;
  auto pipe = std::make_unique<Pipe>();
  pipe->read_end_ = UniqueFd(ends[0]);
  pipe->write_end_ = UniqueFd(ends[1]);
  if (fcntl(ends[1], F_SETPIPE_SZ, kCapacity) < 0) return nullptr;
  pipe->page_size_ = static_cast<uint64_t>(getpagesize());
  pipe->pages_ = pipe->free_pages_ = kCapacity / pipe->page_size_;
  return pipe;
}

uint64_t Pipe::room_for(HostOffset offset) const {
  return free_pages_ == 0 ? 0 : (free_pages_ * page_size_) - offset.within(page_size_);
}

bool Pipe::fill(int file, HostOffset offset, uint64_t length) {
  DISKPORT_ASSERT(length <= room_for(offset));
  free_pages_ -= divide_up(offset.within(page_size_) + length, page_size_);
  auto position = static_cast<loff_t>(offset.value());
  while (length > 0) {
    const ssize_t moved =
        splice(file, &position, write_end_.get(), nullptr, length, SPLICE_F_NONBLOCK);
    if (moved <= 0) {
      free_pages_ = 0;
      return false;
    }
    held_bytes_ += static_cast<uint64_t>(moved);
    length -= static_cast<uint64_t>(moved);
  }
  return true;
}

int64_t Pipe::drain(int socket, uint64_t length) {
  const ssize_t moved =
      splice(read_end_.get(), nullptr, socket, nullptr, length, SPLICE_F_NONBLOCK);
  if (moved < 0) return -errno;
  held_bytes_ -= static_cast<uint64_t>(moved);
  return moved;
}

bool Pipe::reset() {
  if (!is_empty()) return false;
  free_pages_ = pages_;
  return true;
}

PipePool::Lease PipePool::borrow() {
  constexpr size_t kMaxLent = 32;
  if (lent_ == kMaxLent) return nullptr;
  if (spare_.empty()) spare_.push_back(Pipe::create());
  Lease lease(spare_.back().release(), Return{this});
  spare_.pop_back();
  if (lease) ++lent_;
  return lease;
}

void PipePool::take_back(std::unique_ptr<Pipe> pipe) {
  DISKPORT_ASSERT(lent_ != 0);
  --lent_;
  // A pipe that still holds bytes is closed, or they would be sent as part of another reply.
  if (pipe->reset()) spare_.push_back(std::move(pipe));
}

}  // namespace diskport
