#pragma once

#include "formats/qcow2/compressed_clusters.h"
#include "formats/qcow2/writer.h"

namespace diskport::qcow2 {

class Qcow2Image final : public Image {
 public:
  Qcow2Image(const Source& source, Header header)
      : tables_(source, std::move(header)), compressed_(tables_, *source.cache) {}

  Task<> open_for_writing(Cache& cache) { writer_ = co_await Writer::open(tables_, cache); }

  const std::string& name() const override { return tables_.file->name(); }
  uint64_t size() const override { return tables_.header.disk_size(); }
  Traits traits() const override { return {.reuses_clusters = writer_ != nullptr}; }
  Task<Extent> map(GuestOffset offset, uint64_t length) override {
    return tables_.map(tables_.header.l1_table().offset, offset, length);
  }
  Task<> decode(uint64_t token, GuestOffset offset, Bytes into) override {
    return compressed_.read(token, offset.within(tables_.header.cluster_size()), into);
  }
  ImageWriter* writer() override { return writer_.get(); }

 private:
  Tables tables_;
  CompressedClusters compressed_;
  std::unique_ptr<Writer> writer_;
};

}  // namespace diskport::qcow2
