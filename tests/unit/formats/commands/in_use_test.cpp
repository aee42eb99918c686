// Tests the gate and the frozen view under writers on several threads.
#include <gtest/gtest.h>

#include "formats/commands/create.h"
#include "formats/commands/edit.h"
#include "formats/commands/freeze.h"
#include "formats/image/locate.h"
#include "io/local/scratch_file.h"
#include "tests/support/helpers.h"
#include "tests/support/memory_file.h"

namespace diskport {
namespace {

// Each writer puts its next number into its next cell, round and round. The cells of all writers
// are interleaved, so that they share clusters.
class ConcurrentImageInUse : public testing::Test {
 protected:
  static constexpr size_t kWriters = 3;
  static constexpr size_t kCells = 40;
  static constexpr size_t kCellSize = 10 * kKiB;
  static constexpr size_t kSize = kWriters * kCells * kCellSize;
  using Counts = std::array<uint64_t, kWriters>;

  ConcurrentImageInUse() {
    OpenOptions options;
    options.format = "qcow2";
    NewImage wanted;
    wanted.path = directory / "disk.qcow2";
    wanted.size = kSize;
    loop.run(create_image(wanted, options));
    options.file = {.writable = true, .cache = CacheMode::kUnsafe};
    image = loop.run(open_image(*locate(wanted.path), options));
    disk = image.parts.front().disk;
  }
  void TearDown() override { loop.run(disk->close()); }

  static size_t offset_of(size_t writer, uint64_t number) {
    return ((number % kCells * kWriters) + writer) * kCellSize;
  }

  Task<> write_numbers(size_t writer) {
    ByteVector cell(kCellSize);
    for (uint64_t number = 1; !is_over; ++number) {
      std::ranges::fill(writable_array_in<Le64>(cell), number);
      co_await disk->write(GuestOffset(offset_of(writer, number)), cell);
      answered[writer] = number;
      if (number % 50 == 0) co_await disk->flush();
    }
  }

  Counts counts() const {
    Counts now{};
    std::ranges::copy(answered, now.begin());
    return now;
  }

  // Expects each writer's cells to be as after some number of its writes between the two counts.
  static void expect_one_moment(ConstBytes copy, const Counts& before, const Counts& after) {
    for (size_t writer = 0; writer < kWriters; ++writer) {
      const auto cell_of = [&](uint64_t number) {
        return array_in<Le64>(copy.subspan(offset_of(writer, number), kCellSize));
      };
      uint64_t last = 0;
      for (size_t cell = 0; cell < kCells; ++cell)
        last = std::max<uint64_t>(last, cell_of(cell)[0]);
      EXPECT_TRUE(last >= before[writer] && last <= after[writer] + 1);
      for (uint64_t number = last; number > 0 && number + kCells > last; --number)
        EXPECT_TRUE(
            std::ranges::all_of(cell_of(number), [&](uint64_t word) { return word == number; }));
    }
  }

  Task<> copy_once(ViewRequest request, ImageEdit meanwhile) {
    Freezing freezing;
    freezing.image = &image;
    freezing.scratch = make_scratch_file();
    const Counts before = counts();
    if (!request.snapshot.empty()) {
      const ImageEdit create{ImageEdit::kCreateSnapshot, request.snapshot};
      co_await edit_in_use(image, create);
    }
    freezing.request = request;
    co_await freeze({&freezing, 1});
    const Counts after = counts();
    co_await edit_in_use(image, meanwhile);
    ByteVector copy(kSize);
    for (size_t done = 0; done < kSize; done += 3 * kCellSize) {
      co_await freezing.view->release_before(GuestOffset(done));
      co_await freezing.view->read(GuestOffset(done), Bytes(copy).subspan(done, 3 * kCellSize));
    }
    expect_one_moment(copy, before, after);
  }

  Task<> copy_often() {
    for (int round = 0; round < 12; ++round) {
      ViewRequest request;
      if (round % 3 == 2) request.snapshot = fmt::format("snapshot {}", round);
      const ImageEdit meanwhile{round % 2 == 0 ? ImageEdit::kAddBitmap : ImageEdit::kRemoveBitmap,
                                "changes"};
      const std::exception_ptr failure = co_await failure_of(copy_once(request, meanwhile));
      EXPECT_FALSE(failure) << "round " << round;
    }
    is_over = true;
  }

  test::TemporaryDirectory directory;
  test::TestRuntime loop;
  OpenedImage image;
  std::shared_ptr<Disk> disk;
  std::array<std::atomic<uint64_t>, kWriters> answered{};
  std::atomic<bool> is_over = false;
};

TEST_F(ConcurrentImageInUse, EachViewAndSnapshotShowsOneMoment) {
  test::on_threads(loop.runtime, kWriters + 1, [&](size_t number) {
    return number < kWriters ? write_numbers(number) : copy_often();
  });
  ByteVector last(kSize);
  loop.run(disk->read(GuestOffset(0), last));
  expect_one_moment(last, counts(), counts());
}

TEST_F(ConcurrentImageInUse, AFullStoreFailsTheViewAndNotTheWrite) {
  ByteVector data(kSize, 'a');
  loop.run(disk->write(GuestOffset(0), data));
  Freezing freezing{&image, {}, std::make_shared<test::MemoryFile>(ByteVector(), kSize / 2)};
  loop.run(freeze({&freezing, 1}));
  const ByteVector newer(kSize, 'b');
  loop.run(disk->write(GuestOffset(0), newer));
  EXPECT_EQ(loop.error_of(freezing.view->read(GuestOffset(0), data)), ENOSPC);
  loop.run(disk->read(GuestOffset(0), data));
  EXPECT_EQ(data, newer);
}

}  // namespace
}  // namespace diskport
