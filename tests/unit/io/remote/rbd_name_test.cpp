#include "io/remote/rbd_name.h"

#include <gtest/gtest.h>

#include "io/base/error.h"

namespace diskport::test {
namespace {

TEST(RbdName, HasTheFormThatProxmoxGivesToQemu) {
  const RbdName name =
      RbdName::parse(R"(rbd:pool/space/vm-100@a\@b:id=admin:mon_host=10.0.0.1\:6789;10.0.0.2)");
  EXPECT_EQ(name.image_spec(), "pool/space/vm-100");
  EXPECT_EQ(name.snapshot, "a@b");
  const std::map<std::string, std::string> options{{"id", "admin"},
                                                   {"mon_host", "10.0.0.1:6789;10.0.0.2"}};
  EXPECT_EQ(name.options, options);
  for (const char* bad :
       {"rbd:", "rbd:image", "rbd:pool/", "rbd:a/b@", "rbd:a/b/c/d", "rbd:a/b:id", "rbd:a/b:key=x"})
    EXPECT_THROW(RbdName::parse(bad), Error) << bad;
}

}  // namespace
}  // namespace diskport::test
