#pragma once

#include "io/local/page_cached_file.h"
#include "tests/crash/simulated_disk.h"

namespace diskport::test {

// A sparse file with a page cache, stored on a SimulatedDisk.
class SimulatedFile final : public PageCachedFile {
 public:
  SimulatedFile(SimulatedDisk& storage, size_t index);

  const ByteVector& bytes() const { return cached_; }
  void take_state_of(const SimulatedFile& other);

  const std::string& name() const override { return name_; }
  uint64_t size() const override { return cached_.size(); }
  bool is_resizable() const override { return true; }
  Task<size_t> read_some(HostOffset offset, Bytes into) override;
  Task<> write(HostOffset offset, ConstBytes data) override;
  Task<> resize(uint64_t size, AllocationMode allocation_mode) override;
  Task<> sync(SyncSite barrier) override;

 private:
  using Change = SimulatedDisk::Change;

  uint64_t clearing_unit() const override { return kSectorSize; }
  Task<> write_back(HostOffset offset, uint64_t length) override;
  Task<bool> clear(Clearing how, HostOffset offset, uint64_t length) override;

  Task<> delay();
  Task<bool> begin_call();
  [[noreturn]] void raise_fault() const;
  Change& record(Change::Kind kind, uint64_t offset, uint64_t length);

  void set_size(uint64_t size);
  void put(uint64_t offset, ConstBytes data);
  void put_zeros(uint64_t start, uint64_t end);
  uint64_t allocate(uint64_t start, uint64_t end);
  void allocate_all(uint64_t start, uint64_t end);
  void deallocate(uint64_t start, uint64_t end);

  const std::string name_ = "simulated";
  SimulatedDisk& storage_;
  const size_t index_;
  ByteVector cached_;          // What a read returns.
  ByteVector written_back_;    // What it would return if the page cache were dropped.
  std::set<uint64_t> blocks_;  // The numbers of the blocks that have storage.
  bool has_failed_to_sync_ = false;
};

}  // namespace diskport::test
