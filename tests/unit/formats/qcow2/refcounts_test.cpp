#include "formats/qcow2/refcounts.h"

#include <gtest/gtest.h>
#include <rapidcheck/gtest.h>

#include "tests/support/generators.h"
#include "tests/support/helpers.h"
#include "tests/unit/formats/stored_bytes.h"

namespace diskport::test {
namespace {

// An allocator on a file with 512-byte clusters and 64-bit refcounts. A refcount block then counts
// only 64 clusters, and the first refcount table 4096. Positions and lengths are in clusters.
class RefcountedFile {
 public:
  using Counts = std::map<uint64_t, uint64_t>;  // It leaves out the free clusters.

  // Clusters 0 to 2 are the header, the table and the first block. `counts` are for those after.
  explicit RefcountedFile(const std::vector<uint64_t>& counts = {}, uint64_t capacity = 10'000)
      : file_(std::make_shared<MemoryFile>(first_bytes(counts), capacity * 512)),
        tables_({.file = file_}, {.cache = runner_.runtime.cache, .mode = {.writable = true}},
                runner_.run(qcow2::read_header(*file_)), nullptr),
        header_(*file_, tables_.header),
        refcounts_(tables_, runner_.runtime.cache, header_, first_table()) {
    tables_.guard.protect({HostOffset(0), 512});
    tables_.guard.protect({HostOffset(512), 512});
    tables_.guard.protect({HostOffset(1024), 512});
  }

  // Returns the first cluster and how many there are.
  std::pair<uint64_t, uint64_t> allocate(uint64_t max_count, uint64_t goal = 0) {
    const qcow2::Refcounts::Goals goals{HostOffset(goal * 512), HostOffset(0)};
    const HostRange range = runner_.run(refcounts_.allocate(max_count, goals)).clusters;
    return {range.offset.value() / 512, range.length / 512};
  }

  // Returns the errno value of a failure, or 0.
  int release(uint64_t first, uint64_t count = 1) {
    return runner_.error_of(refcounts_.release({{HostOffset(first * 512), count * 512}}));
  }

  uint64_t table_clusters() const { return number_at(56, 4); }

  // Writes the refcounts back, and reads them from the file as the specification says. It takes
  // one off for the header and for each cluster of the table and the blocks, so those vanish from
  // the result only if they are counted once.
  Counts stored_counts() {
    while (refcounts_.has_changes()) runner_.run(refcounts_.write_back());
    Counts counts;
    --counts[0];
    const uint64_t table = number_at(48, 8);
    for (uint64_t index = 0; index < table_clusters(); ++index) --counts[(table / 512) + index];
    for (uint64_t index = 0; index < table_clusters() * 64; ++index) {
      const uint64_t block = number_at(table + (8 * index), 8);
      if (block == 0) continue;
      --counts[block / 512];
      for (uint64_t entry = 0; entry < 64; ++entry)
        counts[(index * 64) + entry] += number_at(block + (8 * entry), 8);
    }
    std::erase_if(counts, [](const auto& count) { return count.second == 0; });
    return counts;
  }

 private:
  static ByteVector first_bytes(const std::vector<uint64_t>& counts) {
    std::string header = padded_to(512, "QFI\xfb" + big_endian(3, 4));
    header = overwritten(header, 20, big_endian(9, 4));                       // cluster_bits
    header = overwritten(header, 48, big_endian(512, 8) + big_endian(1, 4));  // the refcount table
    header = overwritten(header, 96, big_endian(6, 4) + big_endian(104, 4));  // order and length
    std::string block = big_endian(1, 8) + big_endian(1, 8) + big_endian(1, 8);
    for (const uint64_t count : counts) block += big_endian(count, 8);
    return file_holding(header + padded_to(512, big_endian(1024, 8)) + padded_to(512, block) +
                        zero_filled(counts.size() * 512))
        ->bytes();
  }

  static std::vector<Be64> first_table() {
    std::vector<Be64> table(64, Be64(0));
    table[0] = 1024;
    return table;
  }

  uint64_t number_at(uint64_t offset, size_t width) const {
    uint64_t number = 0;
    for (size_t index = 0; index < width; ++index)
      number = (number << 8) | file_->bytes().at(offset + index);
    return number;
  }

  TestRuntime runner_{Aio::kThreads, kDefaultCacheSize, 0};
  const std::shared_ptr<MemoryFile> file_;
  qcow2::Tables tables_;
  qcow2::HeaderWriter header_;
  qcow2::Refcounts refcounts_;
};

std::pair<uint64_t, uint64_t> clusters_from(uint64_t first, uint64_t count) {
  return {first, count};
}

RC_GTEST_PROP(Qcow2Refcounts, NeverHandOutAClusterThatIsInUse, ()) {
  std::vector<uint64_t> initial(any_between(0, 20));
  RefcountedFile::Counts model;
  for (size_t index = 0; index < initial.size(); ++index) {
    initial[index] = any_between(0, 2);
    if (initial[index] != 0) model[3 + index] = initial[index];
  }
  RefcountedFile file(initial);
  for (uint64_t steps = any_between(1, 20); steps > 0; --steps) {
    const uint64_t wanted = any_between(1, 24);
    const auto [first, count] = file.allocate(wanted, any_between(0, 80));
    RC_ASSERT(count >= 1U && count <= wanted);
    for (uint64_t index = 0; index < count; ++index)
      RC_ASSERT(model.emplace(first + index, 1).second);

    auto victim = model.lower_bound(any_between(0, model.rbegin()->first));
    for (uint64_t left = any_between(0, 12); left > 0 && victim != model.end(); --left) {
      RC_ASSERT(file.release(victim->first) == 0);
      victim = --victim->second == 0 ? model.erase(victim) : std::next(victim);
    }
  }
  RC_ASSERT(file.stored_counts() == model);
}

TEST(Qcow2Refcounts, ReuseReleasedClustersBeforeGrowingTheFile) {
  RefcountedFile file;
  EXPECT_EQ(file.allocate(40), clusters_from(3, 40));
  EXPECT_EQ(file.release(10, 20), 0);
  EXPECT_EQ(file.allocate(20), clusters_from(10, 20));
  EXPECT_EQ(file.allocate(1), clusters_from(43, 1));
}

TEST(Qcow2Refcounts, KeepASmallGapForTheRequestThatNamesIt) {
  RefcountedFile file;
  file.allocate(40);
  EXPECT_EQ(file.release(10, 2), 0);
  EXPECT_EQ(file.allocate(2), clusters_from(43, 2));
  EXPECT_EQ(file.allocate(5, 10), clusters_from(10, 2));
}

TEST(Qcow2Refcounts, UseSmallGapsWhenTheFileCannotGrow) {
  RefcountedFile file({}, 43);
  file.allocate(40);
  EXPECT_EQ(file.release(10, 2), 0);
  EXPECT_EQ(file.allocate(5), clusters_from(10, 2));
  EXPECT_THROW(file.allocate(1), Error);
}

TEST(Qcow2Refcounts, RefuseToReleaseAFreeClusterOrMetadata) {
  EXPECT_EQ(RefcountedFile({1, 0}).release(3), 0);
  EXPECT_EQ(RefcountedFile({1, 0}).release(4), EIO);
  EXPECT_EQ(RefcountedFile({1, 0}).release(2), EIO);
}

TEST(Qcow2Refcounts, MoveToALargerTableAndFreeTheOldOne) {
  RefcountedFile file;
  RefcountedFile::Counts model;
  while (model.size() < 4200) {
    const auto [first, count] = file.allocate(64);
    for (uint64_t index = 0; index < count; ++index)
      ASSERT_TRUE(model.emplace(first + index, 1).second);
  }
  EXPECT_EQ(file.stored_counts(), model);
  EXPECT_GT(file.table_clusters(), 1U);
  EXPECT_EQ(file.allocate(1, 1), clusters_from(1, 1));
}

}  // namespace
}  // namespace diskport::test
