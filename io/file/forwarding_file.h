#pragma once

#include <memory>

#include "io/file/file.h"

namespace diskport {

// Passes calls on to another file. It is a base for wrappers that change only a few calls. It does
// not offer to detach spliced pages, since a wrapper may have other offsets or be unable to grow.
class ForwardingFile : public File {
 public:
  explicit ForwardingFile(std::shared_ptr<File> inner) : inner_(std::move(inner)) {}

  const std::string& name() const override { return inner_->name(); }
  uint64_t size() const override { return inner_->size(); }
  Task<size_t> read_some(HostOffset offset, Bytes into) override {
    return inner_->read_some(offset, into);
  }
  Task<FileExtent> extent_at(HostOffset offset, uint64_t length) override {
    return inner_->extent_at(offset, length);
  }
  bool finds_holes_quickly() const override { return inner_->finds_holes_quickly(); }
  bool is_decoded() const override { return inner_->is_decoded(); }
  ReadableExtent readable_extent(HostOffset offset, uint64_t length) const override {
    return inner_->readable_extent(offset, length);
  }
  Task<> prefetch(HostOffset offset, uint64_t length) override {
    return inner_->prefetch(offset, length);
  }
  Task<bool> try_splice(HostOffset offset, uint64_t length, Pipe& pipe) override {
    return inner_->try_splice(offset, length, pipe);
  }
  Task<> write(HostOffset offset, ConstBytes data) override { return inner_->write(offset, data); }
  Task<bool> try_zero(HostOffset offset, uint64_t length, AllocationMode allocation_mode) override {
    return inner_->try_zero(offset, length, allocation_mode);
  }
  Task<> discard(HostOffset offset, uint64_t length) override {
    return inner_->discard(offset, length);
  }
  bool is_resizable() const override { return inner_->is_resizable(); }
  Task<> resize(uint64_t size, AllocationMode allocation_mode) override {
    return inner_->resize(size, allocation_mode);
  }
  Task<> sync(SyncSite site) override { return inner_->sync(site); }

 protected:
  File& inner() const { return *inner_; }

 private:
  const std::shared_ptr<File> inner_;
};

}  // namespace diskport
