#pragma once

#include "io/file/file.h"

namespace diskport {

// A base for remote block devices. It keeps calls within the device's size, and cuts them into
// requests that the remote can take.
class RemoteDevice : public File {
 public:
  const std::string& name() const final { return name_; }
  uint64_t size() const final { return size_; }
  bool finds_holes_quickly() const final { return false; }

  Task<size_t> read_some(HostOffset offset, Bytes into) final;
  Task<FileExtent> extent_at(HostOffset offset, uint64_t length) final;
  Task<> write(HostOffset offset, ConstBytes data) final;
  Task<bool> try_zero(HostOffset offset, uint64_t length, AllocationMode allocation_mode) final;
  Task<> discard(HostOffset offset, uint64_t length) final;
  Task<> resize(uint64_t size, AllocationMode allocation_mode) final;

 protected:
  // No request without a payload is longer than this.
  static constexpr uint64_t kMaxSpan = 1 * kGiB;

  RemoteDevice(std::string name, uint64_t size, uint64_t max_payload, bool writable)
      : name_(std::move(name)), size_(size), max_payload_(max_payload), writable_(writable) {}

  // Each of these is one request, whose range is within the device and not empty. They mean the
  // same as the calls of File.
  virtual Task<> send_read(HostOffset offset, Bytes into) = 0;
  virtual Task<FileExtent> send_extent_query(HostOffset offset, uint64_t length) = 0;
  virtual Task<> send_write(HostOffset offset, ConstBytes data) = 0;
  virtual Task<bool> send_zero(HostOffset offset, uint64_t length,
                               AllocationMode allocation_mode) = 0;
  virtual Task<> send_discard(HostOffset offset, uint64_t length) = 0;

 private:
  uint64_t length_within(HostOffset offset, uint64_t length) const {
    return std::min(length, size_ - std::min(size_, offset.value()));
  }
  void require_changeable(HostOffset offset, uint64_t length) const;

  const std::string name_;
  const uint64_t size_;
  const uint64_t max_payload_;
  const bool writable_;
};

}  // namespace diskport
