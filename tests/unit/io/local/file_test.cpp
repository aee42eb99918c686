// The File contract, on real files, for each engine with and without O_DIRECT.
#include <fcntl.h>
#include <gtest/gtest.h>
#include <sys/resource.h>

#include <csignal>
#include <fstream>

#include "io/local/host_file.h"
#include "io/local/local_location.h"
#include "tests/support/helpers.h"

namespace diskport::test {
namespace {

class FileTest : public testing::TestWithParam<std::tuple<Aio, CacheMode>> {
 protected:
  FileTest() : runner(std::get<0>(GetParam())) {}

  std::shared_ptr<File> open(const ByteVector& content) {
    std::ofstream(path) << as_text(content);
    return LocalLocation::find(path)->open({.writable = true, .cache = std::get<1>(GetParam())});
  }

  ByteVector stored() const {
    std::ifstream in(path);
    return {std::istreambuf_iterator<char>(in), {}};
  }

  TestRuntime runner;
  TemporaryDirectory directory;
  std::filesystem::path path = directory / "file";
};

TEST_P(FileTest, UsesTheEngineAskedFor) { EXPECT_EQ(runner.runtime.aio, std::get<0>(GetParam())); }

TEST_P(FileTest, ReadsAreShortOnlyAtTheEnd) {
  const ByteVector content = noise((3 * kMiB) + 77);
  const auto file = open(content);
  ByteVector got(content.size() + 999);
  EXPECT_EQ(runner.run(file->read_some(HostOffset(5), got)), content.size() - 5);
  EXPECT_TRUE(std::equal(content.begin() + 5, content.end(), got.begin()));
  EXPECT_EQ(runner.run(file->read_some(HostOffset(4 * kMiB), got)), 0U);
  EXPECT_EQ(runner.error_of(file->read(HostOffset(0), got)), EIO);
}

TEST_P(FileTest, UnalignedWritesAndZeroingMatchAModel) {
  ByteVector model = noise((2 * kMiB) + 100);
  const auto file = open(model);
  std::mt19937_64 random(1);
  for (uint64_t step = 0; step < 200; ++step) {
    const uint64_t offset = step % 10 == 0 ? model.size() - 1 - step : random() % model.size();
    const uint64_t length =
        std::min(model.size() - offset, 1 + (random() % (uint64_t{64} << (step % 16))));
    const Bytes range = Bytes(model).subspan(offset, length);
    if (step % 3 == 0) {
      zero_bytes(range);
      runner.run(file->zero(HostOffset(offset), length,
                            step % 2 == 0 ? AllocationMode::kSparse : AllocationMode::kAllocated));
    } else {
      copy_bytes(noise(length, step), range);
      runner.run(file->write(HostOffset(offset), range));
    }
  }
  runner.run(file->sync());
  EXPECT_EQ(stored(), model);
}

Task<> write_every_fourth_byte(File& file, size_t first) {
  const ByteVector mark(1, static_cast<uint8_t>(first + 1));
  std::vector<Task<>> writes;
  for (uint64_t offset = first; offset < file.size(); offset += 4) {
    writes.push_back(file.write(HostOffset(offset), mark));
  }
  co_await when_all(writes);
}

TEST_P(FileTest, ConcurrentWritesToOneSectorAllLand) {
  const auto file = open(ByteVector(700));
  on_threads(runner.runtime, 4,
             [&](size_t number) { return write_every_fourth_byte(*file, number); });
  const ByteVector after = stored();
  ASSERT_EQ(after.size(), 700U);
  for (size_t offset = 0; offset < after.size(); ++offset)
    ASSERT_EQ(after[offset], (offset % 4) + 1);
}

TEST_P(FileTest, MoreCallsThanTheRingHoldsAllFinish) {
  constexpr size_t kCalls = 3000;
  const ByteVector content = noise(kCalls * 4 * kKiB);
  const auto file = open(ByteVector(content.size()));
  std::vector<Task<>> writes;
  for (uint64_t offset = 0; offset < content.size(); offset += 4 * kKiB) {
    writes.push_back(
        file->write(HostOffset(offset), ConstBytes(content).subspan(offset, 4 * kKiB)));
  }
  runner.run(when_all(writes));
  EXPECT_EQ(stored(), content);
}

// The reads are made in batches, in which some find their pages cached and some meet the end.
TEST_P(FileTest, SmallReadsThatStartTogetherEachGetTheirOwnBytes) {
  constexpr size_t kLength = 5000;
  const ByteVector content = noise(8 * kMiB);
  const auto file = open(content);
  runner.run(file->sync());
  const UniqueFd fd(::open(path.c_str(), O_RDONLY | O_CLOEXEC));
  for (const size_t count : {3, 20, 100}) {
    ASSERT_EQ(posix_fadvise(fd.get(), 4 * kMiB, 0, POSIX_FADV_DONTNEED), 0);
    const auto start_of = [&](size_t index) { return content.size() - 10 - (index * 80'000); };
    std::vector<ByteVector> got(count, ByteVector(kLength));
    std::vector<size_t> lengths(count);
    std::vector<Task<>> reads;
    reads.reserve(count);
    for (size_t index = 0; index < count; ++index)
      reads.push_back(
          assign(lengths[index], file->read_some(HostOffset(start_of(index)), got[index])));
    runner.run(when_all(reads));
    for (size_t index = 0; index < count; ++index) {
      ASSERT_EQ(lengths[index], index == 0 ? 10 : kLength);
      ASSERT_EQ(as_text(got[index]).substr(0, lengths[index]),
                as_text(content).substr(start_of(index), kLength));
    }
  }
}

TEST_P(FileTest, PunchedHolesAreFoundAndFilledOnesAreNot) {
  const auto file = open(noise(3 * kMiB));
  EXPECT_FALSE(runner.run(file->extent_at(HostOffset(kMiB), 2 * kMiB)).is_hole);
  ASSERT_TRUE(runner.run(file->try_zero(HostOffset(kMiB), kMiB, AllocationMode::kSparse)));
  const FileExtent hole = runner.run(file->extent_at(HostOffset(kMiB), 2 * kMiB));
  EXPECT_TRUE(hole.is_hole);
  EXPECT_EQ(hole.length, kMiB);
  runner.run(file->write(HostOffset(kMiB), noise(10)));
  EXPECT_FALSE(runner.run(file->extent_at(HostOffset(kMiB), kMiB)).is_hole);
}

TEST_P(FileTest, ResizingAddsZeros) {
  const auto file = open(noise(1000));
  runner.run(file->resize(10, AllocationMode::kSparse));
  runner.run(file->resize(9000, AllocationMode::kAllocated));
  ByteVector expected = noise(10);
  expected.resize(9000);
  EXPECT_EQ(file->size(), 9000U);
  EXPECT_EQ(stored(), expected);
}

// The file size limit cuts the write short, and then fails the rest.
TEST_P(FileTest, AShortWriteIsNotTakenForSuccess) {
  const auto file = open({});
  rlimit before{};
  getrlimit(RLIMIT_FSIZE, &before);
  const rlimit limited{64 * kKiB, before.rlim_max};
  std::signal(SIGXFSZ, SIG_IGN);
  setrlimit(RLIMIT_FSIZE, &limited);
  const Buffer data = Buffer::copy_of(noise(128 * kKiB));
  const int error = runner.error_of(file->write(HostOffset(0), data.bytes()));
  setrlimit(RLIMIT_FSIZE, &before);
  EXPECT_EQ(error, EFBIG);
  EXPECT_EQ(stored(), noise(64 * kKiB));
}

TEST(HostFile, AfterAFailedSyncNoneSucceeds) {
  TestRuntime runner;
  const TemporaryDirectory directory;
  HostFile host(UniqueFd(::open((directory / "file").c_str(), O_RDWR | O_CREAT, 0600)), "file");
  File& file = host;
  EXPECT_EQ(runner.error_of(file.sync()), 0);
  const UniqueFd healthy(dup(host.fd()));
  dup2(UniqueFd(::open("/dev/null", O_RDWR)).get(), host.fd());  // which cannot be synced
  EXPECT_NE(runner.error_of(file.sync()), 0);
  dup2(healthy.get(), host.fd());
  EXPECT_NE(runner.error_of(file.sync()), 0);
}

INSTANTIATE_TEST_SUITE_P(All, FileTest,
                         testing::Combine(testing::Values(Aio::kIoUring, Aio::kThreads),
                                          testing::Values(CacheMode::kWriteback,
                                                          CacheMode::kNone)));

}  // namespace
}  // namespace diskport::test
