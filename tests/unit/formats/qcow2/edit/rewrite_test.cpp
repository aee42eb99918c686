#include "formats/qcow2/edit/rewrite.h"

#include <gtest/gtest.h>

#include "formats/qcow2/qcow2_driver.h"
#include "io/file/forwarding_file.h"
#include "tests/support/helpers.h"
#include "tests/support/memory_file.h"

namespace diskport::test {
namespace {

// The specification puts the autoclear bits at bytes 88 to 95, and defines none in byte 88.
constexpr size_t kUnknownAutoclearByte = 88;

// Counts the writes past the header that are made while a crash could keep an unknown bit.
class AutoclearWatch final : public ForwardingFile {
 public:
  explicit AutoclearWatch(const std::shared_ptr<MemoryFile>& image)
      : ForwardingFile(image), image_(*image) {}

  Task<> write(HostOffset offset, ConstBytes data) override {
    if (offset != HostOffset(0)) ++(is_durably_clear_ ? safe_writes : early_writes);
    return inner().write(offset, data);
  }
  Task<> sync(SyncSite site) override {
    is_durably_clear_ = image_.bytes()[kUnknownAutoclearByte] == 0;
    return inner().sync(site);
  }

  int early_writes = 0;
  int safe_writes = 0;

 private:
  const MemoryFile& image_;
  bool is_durably_clear_ = false;
};

class UnknownAutoclearBits : public testing::Test {
 protected:
  UnknownAutoclearBits() {
    CreateOptions create_options;
    create_options.size = kMiB;
    runner.run(driver.create(*image, create_options));
    runner.run(driver.snapshots()->create(*image, "first"));
    runner.run(driver.snapshots()->create(*image, "second"));
    runner.run(image->write(HostOffset(kUnknownAutoclearByte), as_bytes("\x01")));
  }

  void expect_cleared_first(Task<> edit) {
    runner.run(std::move(edit));
    EXPECT_EQ(watch.early_writes, 0);
    EXPECT_GT(watch.safe_writes, 0);
  }

  TestRuntime runner;
  const Driver& driver = qcow2::driver();
  const std::shared_ptr<MemoryFile> image = std::make_shared<MemoryFile>();
  AutoclearWatch watch{image};
};

TEST_F(UnknownAutoclearBits, AreClearedBeforeASnapshotIsCreated) {
  expect_cleared_first(driver.snapshots()->create(watch, "third"));
}

TEST_F(UnknownAutoclearBits, AreClearedBeforeASnapshotIsDeleted) {
  expect_cleared_first(driver.snapshots()->remove(watch, "first"));
}

TEST_F(UnknownAutoclearBits, AreClearedBeforeRefcountStructuresAreRebuilt) {
  const qcow2::Header header = runner.run(qcow2::read_header(*image));
  runner.run(image->write_zeros(header.refcount_table().offset, sizeof(Be64)));
  CheckResult result;
  expect_cleared_first(assign(result, driver.check(watch, true)));
  EXPECT_GT(result.corruptions_fixed, 0U);
}

}  // namespace
}  // namespace diskport::test
