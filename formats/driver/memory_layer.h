#pragma once

#include "formats/block/layer.h"

namespace diskport {

// A small part of an archive that is held in memory, such as a configuration file.
class MemoryLayer final : public Layer, public ExtentDecoder {
 public:
  MemoryLayer(std::string name, std::string content)
      : name_(std::move(name)), content_(std::move(content)) {}

  const std::string& name() const override { return name_; }
  uint64_t size() const override { return content_.size(); }

  Task<Extent> map(GuestOffset /*offset*/, uint64_t length) override {
    co_return Extent::of(Extent::kEncoded, length);
  }

  ExtentDecoder* decoder() override { return this; }
  Task<> decode(uint64_t /*token*/, GuestOffset offset, Bytes into) override {
    copy_bytes(as_bytes(content_).subspan(offset.value(), into.size()), into);
    co_return;
  }

 private:
  const std::string name_;
  const std::string content_;
};

}  // namespace diskport
