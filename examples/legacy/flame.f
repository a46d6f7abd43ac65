C     ONE HEUN STEP OF A FLAME ON A PLATE: TEMPERATURE T AND FUEL Y,
C     WITH CONDUCTIVITY C(I,J) AND ONE-STEP ARRHENIUS CHEMISTRY.
C     THE OUTER CELLS ARE GHOSTS, AND THE WALLS ARE ADIABATIC.
      SUBROUTINE STEP(NX, NY, T, Y, C)
      IMPLICIT DOUBLE PRECISION (A-H, O-Z)
      DIMENSION T(NX,NY), Y(NX,NY), C(NX,NY)
      DOUBLE PRECISION, ALLOCATABLE :: TS(:,:), YS(:,:)
      DOUBLE PRECISION, ALLOCATABLE :: TN(:,:), YN(:,:)
      ALLOCATE (TS(NX,NY), YS(NX,NY), TN(NX,NY), YN(NX,NY))
      CALL EULER(NX, NY, T, Y, C, TS, YS)
      CALL EULER(NX, NY, TS, YS, C, TN, YN)
      DO 20 J = 1, NY
        DO 10 I = 1, NX
          T(I,J) = 0.5D0*(T(I,J) + TN(I,J))
          Y(I,J) = 0.5D0*(Y(I,J) + YN(I,J))
   10   CONTINUE
   20 CONTINUE
      END

      SUBROUTINE EULER(NX, NY, T, Y, C, TN, YN)
      IMPLICIT DOUBLE PRECISION (A-H, O-Z)
      DIMENSION T(NX,NY), Y(NX,NY), C(NX,NY), TN(NX,NY), YN(NX,NY)
      COMMON /PHYS/ DT, DX, DIFF, RATE, EACT
      R = DIFF*DT/DX**2
      DO 20 J = 2, NY-1
        DO 10 I = 2, NX-1
          W = DT*RATE*Y(I,J)*EXP(EACT - EACT/T(I,J))
          FLUX = (C(I+1,J) + C(I,J))*(T(I+1,J) - T(I,J))
     &         + (C(I-1,J) + C(I,J))*(T(I-1,J) - T(I,J))
     &         + (C(I,J+1) + C(I,J))*(T(I,J+1) - T(I,J))
     &         + (C(I,J-1) + C(I,J))*(T(I,J-1) - T(I,J))
          TN(I,J) = T(I,J) + 0.5D0*R*FLUX + W
          YN(I,J) = Y(I,J) - W + R*(Y(I+1,J) + Y(I-1,J)
     &            + Y(I,J+1) + Y(I,J-1) - 4.0D0*Y(I,J))
   10   CONTINUE
   20 CONTINUE
      CALL WALLS(NX, NY, TN)
      CALL WALLS(NX, NY, YN)
      END

      SUBROUTINE WALLS(NX, NY, A)
      DOUBLE PRECISION A(NX,NY)
      DO 10 J = 2, NY-1
        A(1,J) = A(2,J)
        A(NX,J) = A(NX-1,J)
   10 CONTINUE
      DO 20 I = 1, NX
        A(I,1) = A(I,2)
        A(I,NY) = A(I,NY-1)
   20 CONTINUE
      END
