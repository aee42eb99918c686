#include "io/remote/cached_file.h"

#include <gtest/gtest.h>
#include <poll.h>

#include "tests/support/helpers.h"

namespace diskport::test {
namespace {

constexpr uint64_t kRemoteBlock = CachedFile::kBlockSize;

// Each byte is the number of its block.
class RecordingSource final : public RangeSource {
 public:
  const std::string& name() const override { return name_; }
  uint64_t size() const override { return kGiB; }
  ClientLoop& loop() const override { return loop_; }
  Task<> fetch(HostOffset offset, Bytes into, const CancelFlag& cancel) override {
    requests.push_back({offset, into.size()});
    if (hangs) co_await loop_.sleep(std::chrono::hours(1), &cancel);
    if (hangs || fails) fail(EIO, "no answer");
    for (size_t at = 0; at < into.size(); at += kRemoteBlock)
      std::memset(&into[at], static_cast<int>((offset.value() + at) / kRemoteBlock), kRemoteBlock);
  }

  std::vector<HostRange> requests;
  std::atomic<bool> fails = false;
  std::atomic<bool> hangs = false;

 private:
  const std::string name_ = "remote";
  mutable ClientLoop loop_{[](int wake_fd, std::chrono::milliseconds limit) {
    pollfd wakeup{wake_fd, POLLIN, 0};
    poll(&wakeup, 1, static_cast<int>(limit.count()));
  }};
};

Task<> expect_block(File& file, uint64_t block) {
  ByteVector bytes(100);
  co_await file.read(HostOffset((block * kRemoteBlock) + 7), bytes);
  EXPECT_EQ(bytes, ByteVector(100, static_cast<uint8_t>(block)));
}

Task<> expect_blocks_at_once(File& file, std::vector<uint64_t> blocks) {
  std::vector<Task<>> reads;
  reads.reserve(blocks.size());
  for (const uint64_t block : blocks) reads.push_back(expect_block(file, block));
  co_await when_all(reads);
}

struct CachedFileTest : testing::Test {
  TestRuntime runner{Aio::kThreads};
  const std::shared_ptr<RecordingSource> source = std::make_shared<RecordingSource>();
  std::optional<CachedFile> file{std::in_place, source,
                                 std::make_shared<const Buffer>(kRemoteBlock),
                                 Scheduler::current().runtime().cache};
};

TEST_F(CachedFileTest, ConcurrentReadsOfNeighboursShareOneRequest) {
  runner.run(expect_blocks_at_once(*file, {12, 10, 900, 11, 10}));
  const std::vector<HostRange> expected{{HostOffset(10 * kRemoteBlock), 3 * kRemoteBlock},
                                        {HostOffset(900 * kRemoteBlock), kRemoteBlock}};
  EXPECT_EQ(source->requests, expected);
}

TEST_F(CachedFileTest, AFailureIsNotCached) {
  source->fails = true;
  EXPECT_EQ(runner.error_of(expect_blocks_at_once(*file, {5, 6})), EIO);
  source->fails = false;
  runner.run(expect_blocks_at_once(*file, {5, 6}));
}

TEST_F(CachedFileTest, ClosingCancelsWhatIsReadAhead) {
  source->hangs = true;
  runner.run(file->prefetch(HostOffset(kMiB), kMiB));
  file.reset();
  EXPECT_EQ(source->requests.size(), 1U);
}

TEST(ReadPattern, TheWindowGrowsWithWhatAReaderHasReadAndStopsAtItsLimit) {
  ReadPattern readers({.behind = 16 * kMiB, .ahead = 2 * kMiB});
  uint64_t fetched = 0;
  for (uint64_t end = kRemoteBlock; end <= 16 * kMiB; end += kRemoteBlock) {
    EXPECT_EQ(readers.note({HostOffset(end * 1000), 4 * kKiB}, 4 * kMiB).ahead.length, 0U);
    const HostRange ahead =
        readers.note({HostOffset(end - kRemoteBlock), kRemoteBlock}, 4 * kMiB).ahead;
    if (ahead.length == 0) continue;
    EXPECT_GE(ahead.offset.value(), fetched);
    fetched = ahead.end().value();
    EXPECT_LE(fetched - end, std::min(end, 4 * kMiB));
  }
  EXPECT_GT(fetched, 19 * kMiB);
}

}  // namespace
}  // namespace diskport::test
