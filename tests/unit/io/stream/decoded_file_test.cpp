#include "io/stream/decoded_file.h"

#include <gtest/gtest.h>

#include <numeric>

#include "tests/support/helpers.h"

namespace diskport {
namespace {

constexpr uint64_t kStepOfReader = 256 * kKiB;

// Each step of the file is filled with its number, and every fifth MiB with zeros.
uint8_t decoded_byte_at(uint64_t position) {
  return position / kMiB % 5 == 0 ? 0 : static_cast<uint8_t>(position / kStepOfReader);
}

class CountingDecoder final : public DecodedFile {
 public:
  CountingDecoder(Cache& cache, uint64_t block_size, uint64_t blocks,
                  std::shared_ptr<File> below = nullptr)
      : DecodedFile(
            cache,
            {.max_block_size = block_size, .may_spill = true, .is_nested = below != nullptr}),
        block_size_(block_size),
        size_(block_size * blocks),
        below_(std::move(below)) {}

  const std::string& name() const override { return name_; }
  uint64_t size() const override { return size_; }

  size_t decodes = 0;

 private:
  Task<Block> block_at(uint64_t position) override {
    co_return Block{align_down(position, block_size_), block_size_};
  }

  Task<Decoded> decode(Block block, uint64_t /*needed*/) override {
    ++decodes;
    co_await Yield();
    Decoded decoded{.bytes = Buffer(block.size)};
    if (below_) co_await below_->read(HostOffset(block.start), decoded.bytes.bytes());
    for (uint64_t skip = 0; !below_ && skip < block.size; skip += kStepOfReader)
      std::memset(decoded.bytes.data() + skip, decoded_byte_at(block.start + skip), kStepOfReader);
    co_return decoded;
  }

  const std::string name_ = "counted";
  const uint64_t block_size_;
  const uint64_t size_;
  const std::shared_ptr<File> below_;
};

Task<> expect_step(File& file, uint64_t position) {
  const Buffer step(kStepOfReader);
  co_await file.read(HostOffset(position), step.bytes());
  EXPECT_EQ(step.bytes().front(), decoded_byte_at(position)) << position;
  EXPECT_EQ(count_repeats(step.bytes(), 1), step.size()) << position;
}

Task<> read_in_step(const std::vector<std::shared_ptr<CountingDecoder>>& files,
                    const Cache& cache) {
  for (uint64_t position = 0; position < files.front()->size(); position += kStepOfReader) {
    std::vector<Task<>> reads;
    reads.reserve(files.size());
    for (const auto& file : files) reads.push_back(expect_step(*file, position));
    co_await when_all(reads);
    EXPECT_LE(cache.used(), cache.budget());
  }
}

TEST(DecodedFile, ManyReadersDecodeEachBlockAboutOnceEvenIfTheirBlocksDoNotFit) {
  constexpr size_t kBlocks = 8;
  for (const size_t readers : {1, 4, 12, 32}) {
    test::TestRuntime runner(Aio::kThreads, 32 * kMiB);
    std::vector<std::shared_ptr<CountingDecoder>> files(readers);
    for (auto& file : files)
      file = std::make_shared<CountingDecoder>(runner.runtime.cache, kMiB, kBlocks);
    runner.run(read_in_step(files, runner.runtime.cache));
    size_t decodes = 0;
    for (const auto& file : files) decodes += file->decodes;
    EXPECT_LE(decodes, readers * kBlocks * 11 / 10) << readers;
  }
}

TEST(DecodedFile, ABlockThatIsLargerThanTheCacheIsDecodedOnce) {
  test::TestRuntime runner(Aio::kThreads, 4 * kMiB);
  const auto file = std::make_shared<CountingDecoder>(runner.runtime.cache, 16 * kMiB, 3);
  for (uint64_t step = 0; step < 12; ++step)
    runner.run(expect_step(*file, (step % 3 * 16 * kMiB) + (step * kStepOfReader)));
  EXPECT_EQ(file->decodes, 3U);
}

TEST(DecodedFile, ACopyInAnyOrderDecodesEachBlockAtMostTwice) {
  constexpr size_t kBlocks = 32;
  test::TestRuntime runner(Aio::kThreads, 32 * kMiB);
  const auto file = std::make_shared<CountingDecoder>(runner.runtime.cache, 4 * kMiB, kBlocks);
  std::vector<uint64_t> steps(file->size() / kStepOfReader);
  std::iota(steps.begin(), steps.end(), 0);
  std::ranges::shuffle(steps, std::mt19937_64(1));
  for (const uint64_t step : steps) runner.run(expect_step(*file, step * kStepOfReader));
  EXPECT_LE(file->decodes, 2 * kBlocks);
}

TEST(DecodedFile, NestedFilesDoNotWaitForEachOther) {
  test::TestRuntime runner(Aio::kThreads, 32 * kMiB);
  Cache& cache = runner.runtime.cache;
  std::vector<std::shared_ptr<CountingDecoder>> files(10);
  for (auto& file : files)
    file = std::make_shared<CountingDecoder>(cache, kMiB, 3,
                                             std::make_shared<CountingDecoder>(cache, kMiB, 3));
  runner.run(read_in_step(files, cache));
}

}  // namespace
}  // namespace diskport
