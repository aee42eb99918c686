#pragma once

#include <condition_variable>
#include <map>
#include <set>

#include "io/async/cache.h"
#include "io/file/file.h"
#include "io/file/read_pattern.h"
#include "io/remote/client_loop.h"

namespace diskport {

// Remote bytes that never change, and from which any range can be fetched.
class RangeSource {
 public:
  virtual ~RangeSource() = default;

  virtual const std::string& name() const = 0;
  virtual uint64_t size() const = 0;
  virtual ClientLoop& loop() const = 0;
  // Fills `into`, or fails.
  // REQUIRES: the caller is a task of loop(), and the range is within the size.
  virtual Task<> fetch(HostOffset offset, Bytes into, const CancelFlag& cancel) = 0;
};

// A read-only file that hides the round trips to a RangeSource. It keeps blocks in the cache,
// merges the reads of neighbouring blocks into one request, and reads ahead for sequential readers.
class CachedFile final : public File {
 public:
  static constexpr uint64_t kBlockSize = 64 * kKiB;

  // REQUIRES: `first_block` is the whole first block of the source.
  CachedFile(std::shared_ptr<RangeSource> source, Cache::Block first_block, Cache& cache);
  // Cancels what is being read ahead, and waits for that to end.
  ~CachedFile() override;

  const std::string& name() const override { return source_->name(); }
  uint64_t size() const override { return source_->size(); }
  Task<size_t> read_some(HostOffset offset, Bytes into) override;
  Task<> prefetch(HostOffset offset, uint64_t length) override;

 private:
  // A block that is on its way. It ends with either `data` or `failure` set.
  struct Load {
    Cache::Block data;
    std::exception_ptr failure;
    std::vector<Waiter> waiters;
  };
  // A block that a reader needs. It is either at hand or being loaded.
  struct Needed {
    Cache::Block data;
    std::shared_ptr<Load> load;
  };

  // REQUIRES, for these two: mutex_ is held.
  Needed need(uint64_t block);
  void read_ahead(HostRange range);

  uint64_t max_window();
  Task<Cache::Block> wait_for(Load& load);
  void send_queued();
  Task<> fetch_run(uint64_t first, uint64_t count);
  void end_load(uint64_t block, const Cache::Block& data, const std::exception_ptr& failure);
  void end_run(uint64_t first, uint64_t count, const std::exception_ptr& failure);

  const std::shared_ptr<RangeSource> source_;
  const Cache::Block first_block_;
  Cache& cache_;
  Cache::Partition blocks_;
  FairShare::Member reading_;
  CancelFlag is_closing_ = false;

  std::mutex mutex_;  // Guards the fields below, and those of each Load.
  ReadPattern readers_;
  std::map<uint64_t, std::shared_ptr<Load>> loads_;
  std::set<uint64_t> queued_;  // The blocks of loads_ for which no request has been sent yet.
  size_t runs_in_flight_ = 0;
  std::condition_variable run_has_ended_;
};

}  // namespace diskport
