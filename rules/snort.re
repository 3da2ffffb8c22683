#: sid=1000001 severity=1 msg=Unix password file requested
/\.\.\/etc\/passwd/
